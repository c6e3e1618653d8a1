"""From a file as people save it to rows of cells, and from cells to numbers and times.

| Input | Treatment |
|---|---|
| Container | plain or gzip. Parquet, xlsx and a row for each tag are refused, with a remedy |
| Encoding | UTF-8, UTF-16, UTF-32 or Windows-1252, with any line end |
| Layout | commas, semicolons, tabs, bars or aligned spaces. `# comments` are no rows |
| Header | the first of 100 lines to have the columns. With none, number them: `--channel 2:3` |
| Numbers | the decimal mark is learned; if `1,234` could be either, give `--decimal` |
| Time column | one with a usual name or with rising stamps; or give `--time`, also as `DATE+TIME` |
| Times | numbers, ISO stamps or dates in any common order. Keep to one zone |
| Logged on change | `--hold COLUMN` fills blank cells with the value above, but not after a gap |
| Breaks | an empty or unreadable cell, a garbled line, a row of sums, or a gap (`--max-gap`) |
| Runs | a change in the `--run` column, by default `run`, restarts the detectors |
"""
