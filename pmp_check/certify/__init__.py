"""Measure a candidate and its multipliers against Theorem 1, the sampled-data maximum principle.

Nothing here searches for multipliers or for missing values. `pmp_check.propose` does, and what it
proposes is measured here like anything else. Start with `verdict`, which is the whole rule.

With the Hamiltonian H = <p, f> + p0 f0, each condition is one function, named as in a report:

    q' = ∂H/∂p                               `feasibility.dynamics`
    u_k ∈ Ω                                  `feasibility.control_set`
    g(q(0), q(t_f)) ∈ S                      `feasibility.boundary`
    h(t, q(t), u_k) <= 0 for all t           `feasibility.constraints`
    p' = -∂H/∂q                              `conditions.adjoint`
    <mean of ∂H/∂u, y - u_k> <= 0 on Ω       `conditions.averaged_gradient`
    p(0) = -∂₁gᵀψ, p(t_f) = ∂₂gᵀψ            `conditions.transversality`
    H(t_f) = 0 for a free t_f                `conditions.final_time`

That is the theorem as Bourdin and Trélat have it. docs/mathematics.md derives the terms that a
terminal cost φ, the constraints h, delays and free sampling times add.

Shapes: there are K intervals, and the user has n states q and m controls. The nx staged states x
are q, then a time if any is free, then the remembered controls. The nu staged controls u are the
user's, then the interval's length if the sampling times are free. z = (x, u) has length nz.
"""
