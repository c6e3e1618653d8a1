"""One report for any results: as text, as a page and as a CSV file. Also all pictures."""
