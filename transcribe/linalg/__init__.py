"""Linear algebra for staged problems, in time linear in the number of intervals.

`banded` wraps LAPACK's band solvers. `kkt` builds the KKT matrix of a staged problem on them, and
`qp` solves QP subproblems with it. `projection` stands apart, and projects onto small polyhedra.
"""
