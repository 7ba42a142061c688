"""Every problem in one staged form, which is all that the solvers and the checker read."""
