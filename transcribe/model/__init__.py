"""The statement of a problem: what the user writes, and its checked form. Knows no solver.

`problem.Problem` takes the user's arguments, turns the functions among them into CasADi functions
(`tracing`), and checks the rest (`grid`, `sets`, `boundary`, `memory`). The result is an
`equations.Equations`, which is what the solvers and the checker read.

Throughout the package, an argument `place` says where in the user's input a value stands, as in
"final time, min". Error messages start with it.
"""
