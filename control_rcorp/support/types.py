"""Short names for array types."""

from typing import Any

import numpy.typing as npt

Array = npt.NDArray[Any]
Sparse = Any  # a scipy.sparse.csr_array; SciPy ships no types
