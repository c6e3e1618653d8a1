"""What compiled code reads and writes: lanes, random draws, and look-up tables."""
