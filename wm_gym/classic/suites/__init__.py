"""Suites v1 and v2, and any other whose results have format 1."""
