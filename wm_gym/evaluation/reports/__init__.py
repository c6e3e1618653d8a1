"""Pictures, and the files of a report."""
