"""Short names for the types that recur."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias, TypeVar

import numpy.typing as npt
import scipy.sparse as sp

Value = TypeVar("Value")

Array: TypeAlias = npt.NDArray[Any]  # real, complex, whole or boolean
Stack: TypeAlias = Array  # of matrices: the first axis counts independent problems
Sparse: TypeAlias = sp.csr_array
Matrix: TypeAlias = Array | Sparse
Advance: TypeAlias = Callable[[int], object]  # counts work done, for a progress bar
PerAgent: TypeAlias = Value | Mapping[Any, Value] | None  # one value for all, or one by agent
OneEach: TypeAlias = Iterable[Value | None] | Mapping[Any, Value] | None  # in order, or by agent
