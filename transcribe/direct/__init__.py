"""The direct method: one decision variable per u(kT), solved by IPOPT."""
