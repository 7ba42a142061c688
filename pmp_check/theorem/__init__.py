"""Theorem 1: the multipliers, their fit, and one function for each condition."""
