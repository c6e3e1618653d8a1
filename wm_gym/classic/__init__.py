"""Stored models name classes by these paths."""
