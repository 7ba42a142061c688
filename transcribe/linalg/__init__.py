"""Linear algebra for problems in stages: the banded KKT system, and quadratic programs."""
