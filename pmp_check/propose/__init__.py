"""Find what a candidate does not bring with it: multipliers, missing states, a nearby extremal.

The code here searches and fits, and may fail. `pmp_check.certify` measures the conditions of
Theorem 1 on what it proposes.
"""
