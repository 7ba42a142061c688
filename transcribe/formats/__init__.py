"""Read and write the files that users see.

- `problem_file` reads a problem from TOML. It uses `expressions` to parse formulas, `constraints`
  and `tables` for the TOML tables of those names, and `hints` for advice in its errors.
- `table_file` reads a table of data from a text file or a workbook.
- `solution_file` saves a solution as JSON or CSV, and loads the JSON.
- `candidates` reads controls that other programs wrote, for the checker to judge.
- `cells` reads the rows and columns of both, and `archives` guards against packed files.
- `files` opens every file: it limits sizes, decodes text and writes atomically.

Bad input raises `InputError`. An argument called `place` is the text with which such a message
starts, to say where the fault is: "[cost] running", for example.
"""
