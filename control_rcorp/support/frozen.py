"""Immutability for the public objects."""

import numpy as np
import scipy.sparse as sp

from control_rcorp.support.types import Value


def freeze(value: Value) -> Value:
    """Make the arrays in `value` read-only, in place. They must be our own copies."""
    if isinstance(value, np.ndarray):
        value.setflags(write=False)
    elif isinstance(value, tuple):
        for item in value:
            freeze(item)
    elif isinstance(value, sp.csr_array):
        value.sum_duplicates()  # SciPy would otherwise do this later, in place
        freeze((value.data, value.indices, value.indptr))
    return value


class Frozen:
    """An object whose attributes are set once, and stay read-only after pickling."""

    def _set(self, **attributes: object) -> None:
        self.__dict__.update({name: freeze(value) for name, value in attributes.items()})

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable; build a new one instead.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __setstate__(self, state: dict[str, object]) -> None:
        self._set(**state)
