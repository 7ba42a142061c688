"""The indirect method: solve the equations of Theorem 1 themselves."""
