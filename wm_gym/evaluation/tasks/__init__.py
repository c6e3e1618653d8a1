"""Finite, network and guarded tasks, behind the one protocol of `task.py`."""
