"""Ranks on guarded tasks. They have no table, so every figure is simulated."""
