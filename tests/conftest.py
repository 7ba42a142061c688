"""Settings for the whole suite.

The folders mirror the source, but are not packages. pytest imports each test file by its base
name, as do the worker processes that unpickle its functions, so no two files may have the same
name. Test files import `support`, and never each other.
"""

import os

import pytest

# The matrices here are small, and test workers that each spin up BLAS threads slow each other.
os.environ.setdefault("OMP_NUM_THREADS", "1")

# Otherwise an assertion that fails in a helper would not show its values.
pytest.register_assert_rewrite("support")
