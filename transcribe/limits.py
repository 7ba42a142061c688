"""Limits on input. Each lies well above real use, and gets a runaway input refused quickly."""

INTERVALS = 2_000_000
# States and controls together. Each interval holds dense blocks of this size squared.
VARIABLES = 500
# Intervals times variables squared: about 8 GB of blocks and factors.
BLOCK_ENTRIES = 100_000_000
PROBLEM_FILE_BYTES = 1_000_000
# A candidate or a saved solution, after any decompression.
DATA_FILE_BYTES = 256_000_000
# Nesting of brackets, signs and powers in one expression: inside Python's recursion limit.
EXPRESSION_DEPTH = 100
EXPRESSION_CHARACTERS = 50_000
# Parameters and definitions together.
NAMES = 5_000
# Operations in one expression with its definitions written out.
EXPRESSION_SIZE = 1_000_000
STARTS = 10_000
