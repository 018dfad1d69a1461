"""Measures of a state matrix that are smooth enough to descend on, each with its gradient."""

from itertools import pairwise

import numpy as np

from control_rcorp.numerics.riccati import stein
from control_rcorp.support.types import Array

MOST_SQUARINGS = 30  # a horizon of a billion samples
HOPELESS = np.log(1e8)  # a power of a scaled matrix that grows so large does not come back
SINGLE_HORIZON = 10_000  # up to here, a large matrix can be squared in single precision
MOST_SCANNED = 64  # states up to which whole signals are quicker to multiply than single samples


def growth(A: Array, horizon: float, enough: float) -> tuple[float, Array | None, bool]:
    """Return log‖Aʰ‖ / h, its gradient, and whether A is stable. h is the horizon, or twice it.

    By Gelfand's formula that bounds log ρ(A) from above. Unlike ρ, it has no kinks. The work ends
    without a gradient as soon as the bound is under `enough`.
    """
    powers, sizes, bound, found = [], [], 0.0, None
    if len(A) > MOST_SCANNED and horizon < SINGLE_HORIZON:
        A = A.astype(np.float32)
    for k in range(MOST_SQUARINGS):
        if not 0 < (size := float(np.linalg.norm(A))) < np.inf:
            return found or (np.inf if size else -np.inf, None, not size)
        A, bound = _flushed(A / size), bound + float(np.log(size)) / 2**k
        if found is None:
            powers.append(A)
            sizes.append(size)
            if bound < enough:
                return bound, None, bound < 0
            if 2**k >= horizon:
                slope = powers[-1] / 2**k / size
                for power, own in zip(powers[-2::-1], sizes[-2::-1], strict=True):
                    slope = _flushed((slope @ power.T + power.T @ slope) / own)
                found = bound, slope, False
        if found and not 0 <= bound * 2**k < HOPELESS:
            return found[0], found[1], bound < 0
        A = A @ A
    return found or (bound, None, False)


def _flushed(X: Array) -> Array:
    """Drop what is far below rounding. The far ends of a grid underflow, and that is slow."""
    return X * (np.abs(X) > 1e-17 * np.abs(X).max()) if len(X) > MOST_SCANNED else X


def quadratic_cost(A: Array, Q: Array) -> tuple[float, Array, Array]:
    """Return the trace of P = Q + AᵀPA, and its gradients in A and in Q. It is NaN if unstable."""
    P, X = stein(A[None], Q)[0], stein(A.T[None], np.eye(len(A)))[0]
    return float(np.trace(P)), 2 * P @ A @ X, X


def driven(A: Array, drive: Array) -> Array:
    """Return the rows s[k] = A s[k - 1] + drive[k], from rest. With Aᵀ it is its own adjoint."""
    states, step, span = drive.copy(), np.ascontiguousarray(A.T), 1
    if len(A) > MOST_SCANNED:
        for before, row in pairwise(states):
            row += before @ step
        return states
    # A prefix scan (Brent and Kung) sums ever longer spans, and then fills in between their ends.
    spans, end = [], len(states)
    while 2 * span <= end:
        states[2 * span - 1 :: 2 * span] += states[span - 1 : end - span : 2 * span] @ step
        spans.append((span, step))
        step, span = step @ step, 2 * span
    for span, step in reversed(spans):
        states[3 * span - 1 :: 2 * span] += states[2 * span - 1 : end - span : 2 * span] @ step
    return states
