"""Integrate the dynamics and the running cost over spans of time, with two derivatives.

A span is an interval of time that is integrated from its own initial z = (x, u), as in multiple
shooting: x is the state and u the held controls. Only the first n entries of z, the user's states
q, change within it. The result is a flow: the increments of q and of the cost over each span, and
their derivatives in z.

    ode             the rhs and its derivatives at single points, from CasADi
    breakpoints     the times at which the rhs jumps, has a kink or changes briefly
    mesh            spans, and the pieces into which they are split
    collocation     the Radau IIA equations on those pieces, and their solution
    sensitivity     the derivatives of that solution
    integrator      integration on a given mesh, with events and dense output
    error_control   refinement of the mesh to a tolerance
    narrow_features where the state passes a feature of the rhs that error control would miss
    exponential     the exact flow of linear dynamics with a quadratic cost
    adaptive        CasADi's integrators, for simulation and as an independent reference

An integration failure, as at a blow-up, gives NaN and raises nothing.
"""
