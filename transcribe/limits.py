"""Limits on input. Each lies well above real use, and gets a runaway input refused quickly."""

# Sampling intervals in one problem.
MAX_INTERVALS = 2_000_000
# States, controls and remembered controls together. Each interval holds dense blocks of this size
# squared.
MAX_VARIABLES = 500
# Intervals times variables squared: about 8 GB of blocks and their factorisations.
MAX_BLOCK_ENTRIES = 100_000_000
# Comparisons in `path`, and as many again in `samples`: enough for two bounds on every variable.
MAX_CONSTRAINTS = 1_000
# Waypoints in one problem, counted before those at one time are merged.
MAX_WAYPOINTS = 10_000
# Values in one table. A spline of two arguments keeps 16 coefficients for each.
MAX_TABLE_VALUES = 1_000_000
# The size of a file that holds a table.
MAX_TABLE_FILE_BYTES = 64_000_000
# The size of a problem file, without the table files that it names.
MAX_PROBLEM_FILE_BYTES = 1_000_000
# The size of a candidate or a saved solution, after any decompression.
MAX_DATA_FILE_BYTES = 256_000_000
# Nesting of brackets, signs and powers in one expression: inside Python's recursion limit.
MAX_EXPRESSION_DEPTH = 100
# The length of one expression in a problem file, as it is written.
MAX_EXPRESSION_CHARACTERS = 50_000
# Operations in one expression with its definitions written out.
MAX_EXPRESSION_OPERATIONS = 1_000_000
# Parameters, definitions and tables together, in one problem file.
MAX_NAMES = 5_000
# Starting points in one multistart search.
MAX_STARTS = 10_000
