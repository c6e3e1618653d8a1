"""Measuring one policy: Monte Carlo runs, calibration, exact figures and benchmark rows."""
