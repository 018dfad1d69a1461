"""What a sampled plant does between its samples, under a zero-order hold."""

from functools import lru_cache

import numpy as np
import scipy.linalg

from control_rcorp.errors import ModelError
from control_rcorp.numerics import stacks
from control_rcorp.support.display import point
from control_rcorp.support.types import Array, Stack

VANISHED = 1e-12  # a mode this small is rounding, and its logarithm would be too
SPLIT = 1e-6  # the share by which rounding moves a double mode off the negative axis
NEAR_IDENTITY, NODES = 0.25, 8  # within that norm, so many nodes give a logarithm to rounding


def speed_matrix(A: Stack, period: float, owner: str = "A true plant") -> Stack:
    """Return the W with x' = W (x⁺ - x) just after a sample, for a plant or a stack of them.

    That is log(A) / (A - I) / period, so the continuous model is W (A - I) and W B.
    """
    flat = np.asarray(A, float).reshape(int(np.prod(A.shape[:-2])), *A.shape[-2:])
    try:
        found = [_log_ratio(matrix.tobytes(), len(matrix)) for matrix in flat]
    except ModelError as error:
        raise ModelError(f"{owner} {error}") from None
    return np.reshape(found, A.shape) / period


@lru_cache(maxsize=2**14)
def _log_ratio(entries: bytes, n: int) -> Array:
    A = np.frombuffer(entries).reshape(n, n)
    if not n:
        return A
    if (mode := _mode_without_logarithm(A)) is not None:
        raise ModelError(
            f"has the mode {point(mode)}, as a delay or too slow sampling leaves. So it has no "
            "continuous model, and its output no derivatives to follow by. Model a delay as a "
            "lag, sample faster, or use law=Relay()."
        )
    A, (units, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
    log = logarithm(np.block([[A, np.eye(n)], [0 * A, np.eye(n)]]))
    return np.asarray(log[:n, n:] * units[:, None] / units)


def _mode_without_logarithm(A: Array) -> complex | None:
    """Return a mode at zero or on the negative axis.

    Rounding spreads a repeated zero far out, so A is also tested by a condition number that no
    change of units moves (Bauer, "Optimally scaled matrices", Numerische Mathematik 5, 1963).
    """
    condition = stacks.radius(np.abs(stacks.inverse(A[None])[0]) @ np.abs(A))
    if not condition < 1 / VANISHED:
        return 0
    for mode in np.linalg.eigvals(A):
        if abs(mode) < VANISHED or abs(mode.imag) < -SPLIT * mode.real:
            return float(mode.real)
    return None


def logarithm(A: Array) -> Array:
    """Return the principal logarithm, by inverse scaling and squaring.

    See Higham, "Functions of Matrices", chapter 11. SciPy's draws from the user's random generator.
    """
    T, U = scipy.linalg.schur(A, output="complex")
    identity = np.eye(len(A))
    roots = 0
    while np.linalg.norm(T - identity, 1) > NEAR_IDENTITY:
        T = _triangular_root(T)
        roots = roots + 1
    nodes, weights = np.polynomial.legendre.leggauss(NODES)
    terms = np.linalg.solve(identity + stacks.each((nodes + 1) / 2) * (T - identity), T - identity)
    return np.asarray((U @ np.tensordot(2.0 ** (roots - 1) * weights, terms, 1) @ U.conj().T).real)


def _triangular_root(T: Array) -> Array:
    root = np.diag(np.sqrt(np.diag(T)))
    for j in range(1, len(T)):
        shifted = root[:j, :j] + root[j, j] * np.eye(j)
        root[:j, j] = scipy.linalg.solve_triangular(shifted, T[:j, j])
    return root
