"""Measure a candidate against Theorem 1."""
