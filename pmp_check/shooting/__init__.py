"""The indirect method: solve the equations of Theorem 1 by multiple shooting.

`system` states the equations, `newton` solves them, and `solver` chooses starts and grids.
`parking` is the paper's own single shooting, for its one example.
"""
