"""The chain of the report and a CUSUM, on a grid: its figures, and their checks."""
