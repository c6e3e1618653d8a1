"""The classic route: fix a CUSUM's false alarms, and then compute its worst delay on a grid.

It builds on the core, and gets no new features. Its public names are in the core's packages, which
load them at first use. `wm_gym/_lookup.py` has all else that the core asks of it.
"""
