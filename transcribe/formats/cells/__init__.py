"""Read rows and columns from a file as people save them, for data tables and candidates alike.

- `workbook` turns the sheets of an `.xlsx` file into text tables.
- `delimited` splits a text table into cells, and parses those that are numbers as a `block`.
- `dates` parses those that are dates, clock times or ranges of them.

Nothing here knows the problem, or what a column is for.
"""
