"""Limits on input. Each lies well above real use, and gets a runaway input refused quickly."""

INTERVALS = 2_000_000
# States, controls and remembered controls together. Each interval holds dense blocks of this size
# squared.
VARIABLES = 500
# Intervals times variables squared: about 8 GB of blocks and factors.
BLOCK_ENTRIES = 100_000_000
# Comparisons along the path, and again at the samples: both bounds of the most variables.
CONSTRAINTS = 1_000
WAYPOINTS = 10_000
# In one table. A spline of two arguments keeps 16 coefficients for each.
TABLE_VALUES = 1_000_000
TABLE_FILE_BYTES = 64_000_000
PROBLEM_FILE_BYTES = 1_000_000
# A candidate or a saved solution, after any decompression.
DATA_FILE_BYTES = 256_000_000
# Nesting of brackets, signs and powers in one expression: inside Python's recursion limit.
EXPRESSION_DEPTH = 100
EXPRESSION_CHARACTERS = 50_000
# Parameters, definitions and tables together.
NAMES = 5_000
# Operations in one expression with its definitions written out.
EXPRESSION_SIZE = 1_000_000
STARTS = 10_000
