"""For a candidate that fails: how far off it is, and what is likely to have caused that.

Start at `diagnosis.Diagnosis`. Nothing here changes a verdict.
"""
