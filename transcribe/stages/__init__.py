"""Every problem in one form: stages, rows and ends. Solvers and checker know no other."""
