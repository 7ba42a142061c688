"""The statement of a problem. Knows no solver."""
