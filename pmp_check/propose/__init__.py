"""Find what a candidate does not bring with it: multipliers, missing states, a nearby extremal.

The code here searches and fits, and may fail. `pmp_check.certify` measures the conditions of
Theorem 1, the sampled-data maximum principle, on what is proposed here.
"""
