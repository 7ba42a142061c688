"""The statement of a problem, and its solution. Knows no solver."""
