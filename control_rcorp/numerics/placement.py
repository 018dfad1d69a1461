"""Pole placement that takes repeated poles, redundant inputs and modes that cannot move."""

import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress

import control as ct
import numpy as np
import scipy.signal

from control_rcorp.errors import ModelError, SolverError
from control_rcorp.numerics.fallback import first_success
from control_rcorp.numerics.rank import unreachable_modes
from control_rcorp.support import arguments
from control_rcorp.support.display import point
from control_rcorp.support.types import Array


def read_poles(poles: object, count: int, need: str) -> Array:
    """Validate a user's poles. `need` says who needs how many."""
    values = arguments.complex_array(poles, "poles").ravel()
    if len(values) != count:
        raise ModelError(
            f"poles has {len(values)} entries, but {need}. A mapping gives each agent its own."
        )
    if (np.abs(values) >= 1).any():
        raise ModelError("poles must lie inside the unit circle. Map continuous ones by exp(s dt).")
    if np.iscomplexobj(np.real_if_close(np.poly(values) if count else 1, 1e6)):
        raise ModelError("Complex poles must come in conjugate pairs.")
    return np.where(np.abs(values.imag) < 1e-12, values.real, values)


def place(owner: str, A: Array, B: Array, poles: Array, stuck: str = "control moves") -> Array:
    """Place the poles that can move. Those that cannot must be in the list."""
    movable = list(poles)
    for fixed in unreachable_modes(A, B):
        nearest = min(movable, key=lambda pole: abs(pole - fixed))
        if abs(nearest - fixed) > 1e-6:
            raise ModelError(
                f"No {stuck} the mode {point(fixed)} of {owner}. List it in poles as it is."
            )
        movable.remove(nearest)
    U, sizes, V = np.linalg.svd(B, full_matrices=False)
    rank = int((sizes > 1e-12 * sizes.max(initial=0)).sum())  # SciPy refuses redundant inputs
    mix = V[:rank].T / sizes[:rank]
    methods: tuple[Callable[[], Array], ...] = (
        lambda: mix @ scipy.signal.place_poles(A, U[:, :rank], poles).gain_matrix,
        lambda: ct.place_varga(A, B, np.array(_paired(poles)), dtime=True, alpha=0.0),
        lambda: ct.place_varga(A, B, np.array(_paired(movable)), dtime=True, alpha=0.0),
    )

    def checked(method: Callable[[], Array]) -> Array:
        with suppress(ValueError, ArithmeticError), warnings.catch_warnings(action="ignore"):
            K = np.asarray(method())
            wanted = np.poly(poles)
            # Repeated poles split under rounding, but their polynomial does not move.
            if np.allclose(np.poly(A - B @ K), wanted, rtol=0, atol=1e-9 * np.abs(wanted).max()):
                return K
        raise SolverError(
            f"Pole placement missed the poles of {owner}: they are too sensitive to rounding. "
            "Spread them out, or use Q and R."
        )

    return first_success(checked, methods) if len(A) else np.zeros(B.T.shape)


def _paired(poles: Iterable[complex]) -> list[complex]:
    """Put conjugates side by side, as SLICOT needs."""
    return sorted(map(complex, poles), key=lambda z: (round(z.real, 12), abs(z.imag), -z.imag))
