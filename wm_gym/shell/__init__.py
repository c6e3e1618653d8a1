"""What every object in a real loop has: a latch for alarms, a lock, a state file and a log."""
