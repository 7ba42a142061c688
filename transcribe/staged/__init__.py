"""The staged form: the multiple-shooting NLP that is all the solvers and the checker read.

    minimise    Σ cost_k(z_k) + φ(x_0, x_K)          z_k = (x_k, u_k),  k = 0, ..., K-1
    subject to  x_(k+1) = x_k + increment_k(z_k)     left less right is the defect
                lower_k <= rows_k(z_k) <= upper_k
                g(x_0, x_K) ∈ S                      the end rows

Stage k is sampling interval k, and its increment and cost come from integrating over it. x is the
user's state q, then a time if any is free, then the remembered controls (`functions`). φ is the
terminal cost, and g ∈ S the boundary condition (`ends`). A row is one constraint of a stage, with
two bounds: a row of the control set Ω, or a constraint point, which is one constraint h imposed at
one instant (`points`). A path constraint holds at every instant because exchange steps put points
on its local maxima (`exchange`). A point with a multiplier is a contact.

A `StagedModel` is a problem's functions and numbers. On a grid it makes a `StagedProblem`, whose
values and derivatives at one trajectory are an `Evaluation`. These are in the user's units. Solvers
divide each quantity by its nominal value (`nominals`), and see a `ScaledEvaluation`.
"""
