import os

# The matrices here are small, and test workers that each spin up BLAS threads slow each other.
os.environ.setdefault("OMP_NUM_THREADS", "1")
