"""Theorem 1, checked on any controls. Shares nothing with the direct method but the problem."""
