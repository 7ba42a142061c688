"""Array plumbing that knows nothing of optimal control, so solvers and checker may share it."""

from typing import Any

import numpy as np

Array = np.ndarray[Any, np.dtype[Any]]
