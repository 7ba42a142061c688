"""The indirect method: solve the sampled-data maximum principle (Theorem 1) by multiple shooting.

`system` states the equations, `newton` solves them, and `solver` chooses starts and grids.
`parking` is the paper's own single shooting, for its one example.
"""
