"""Powers of a state matrix, and measures of it that are smooth enough to descend on."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from control_rcorp.numerics.riccati import stein
from control_rcorp.support.types import Array

MOST_SQUARINGS = 30  # a horizon of a billion samples
SINGLE_HORIZON = 10_000  # up to here, a large matrix can be squared in single precision
LARGE = 64  # states, past which the products take longer than the calls


def squarings(A: Array, horizon: int) -> list[Array]:
    """Return A, A², A⁴ and so on, as far as an `orbit` over the horizon needs them."""
    powers = [A]
    while 2 ** len(powers) < horizon:
        powers.append(_flushed(powers[-1] @ powers[-1], 1e-100))
    return powers


def orbit(rows: Array, powers: Sequence[Array], count: int) -> Array:
    """Return the stack of rows · Aᵏ for k below `count`, given the `squarings` of A."""
    found = np.empty((count, *rows.shape))
    size = rows.shape[1]
    found[0] = rows
    for doubling, power in enumerate(powers):
        if (more := min(2**doubling, count - 2**doubling)) > 0:
            later = found[2**doubling : 2**doubling + more].reshape(-1, size)
            np.matmul(found[:more].reshape(-1, size), power, out=later)
    return found


def growth(A: Array, horizon: float) -> tuple[float, Callable[[], Array]]:
    """Return log‖Aʰ‖ / h and a function for its gradient. h is from the horizon to twice it.

    By Gelfand's formula that bounds log ρ(A) from above. Unlike ρ, it has no kinks.
    """
    powers = []
    sizes = []
    bound = 0.0
    if len(A) > LARGE and horizon < SINGLE_HORIZON:
        A = A.astype(np.float32)
    for k in range(int(np.clip(np.ceil(np.log2(horizon)), 0, MOST_SQUARINGS)) + 1):
        A = A @ A if k else A
        if not 0 < (size := float(np.linalg.norm(A))) < np.inf:
            return np.inf if size else -np.inf, partial(np.zeros, A.shape)
        A = _flushed(A / size, 1e-17)
        bound = bound + float(np.log(size)) / 2**k
        powers.append(A)
        sizes.append(size)

    def gradient() -> Array:
        slope = powers[-1] / 2 ** (len(powers) - 1) / sizes[-1]
        for power, size in zip(powers[-2::-1], sizes[-2::-1], strict=True):
            slope = _flushed((slope @ power.T + power.T @ slope) / size, 1e-17)
        return slope

    return bound, gradient


def _flushed(X: Array, floor: float) -> Array:
    """Drop what is far below the largest entry. Far ends of a grid underflow, and that is slow."""
    return X * (np.abs(X) > floor * np.abs(X).max()) if len(X) > LARGE else X


def quadratic_cost(A: Array, Q: Array) -> tuple[float, Array, Array]:
    """Return the trace of P = Q + AᵀPA, and its gradients in A and in Q. It is NaN if unstable."""
    P = stein(A[None], Q)[0]
    X = stein(A.T[None], np.eye(len(A)))[0]
    return float(np.trace(P)), 2 * P @ A @ X, X
