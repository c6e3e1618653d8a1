"""Stored models name classes by this path."""
