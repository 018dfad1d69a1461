"""Nonnegative sparse matrices: the Perron root, and the resolvent."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import bicgstab, splu

from control_rcorp.support.types import Array, Sparse


class Resolvent:
    """Solves (I - diag(gains) M) x = b for a nonnegative M.

    Chains and rings factor cheaply and defeat Krylov methods. On well-mixed graphs the factors
    fill in and Krylov methods converge at once. The width of M's band tells them apart.
    """

    def __init__(self, M: Sparse) -> None:
        self.M = M
        self.identity = sp.eye_array(M.shape[0], format="csr")
        pattern = sp.csr_matrix(M + M.T + self.identity)
        order = reverse_cuthill_mckee(pattern, symmetric_mode=True)
        rows, columns = pattern[order][:, order].nonzero()
        self.iterate = np.abs(rows - columns).max() > 150

    def solve(self, gains: Array | float, b: Array) -> Array:
        """Return x, or NaN where the matrix is singular."""
        S = self.identity - sp.diags_array(gains * np.ones(len(b))) @ self.M
        if self.iterate:
            x = bicgstab(S, b, x0=np.ones(len(b)), rtol=1e-13, maxiter=300)[0]
            if (np.abs(S @ x - b) <= 1e-11 * np.abs(x)).all():
                return x
        try:
            # An M-matrix needs no pivoting, and keeps tiny entries of x accurate without it.
            return splu(sp.csc_matrix(S), diag_pivot_thresh=0).solve(b)
        except RuntimeError:
            return np.full(len(b), np.nan)


def perron(M: Sparse) -> tuple[float, Array]:
    """Return a close upper bound on ρ(M), and a positive v with Mv ≤ bound · v that proves it.

    M is irreducible, with row sums of at most 1.
    """

    def bounds(v: Array) -> tuple[float, float]:
        """Return the Collatz-Wielandt bounds on ρ(M)."""
        ratios = M @ v / v
        return ratios.min(), ratios.max()

    def are_close(low: float, high: float) -> bool:
        return high - low <= 1e-7 * (1 - high) + 1e-14

    v = ones = np.ones(M.shape[0])
    if len(v) <= 60:
        values, vectors = np.linalg.eig(M.toarray())
        v = np.abs(vectors[:, values.real.argmax()]) + 1e-250
    else:
        for _ in range(20):
            if are_close(*bounds(v)):
                break
            for _ in range(25):
                v = M @ v + 0.3 * v  # the shift damps periodic graphs
            v = v / v.max() + 1e-250
    low, high = bounds(v)
    if not (high < 1 or are_close(low, high)):
        v = ones
        low, high = bounds(v)
    for step in range(100):
        if are_close(low, high):
            break
        # Inverse iteration on the rescaled matrix, at Noda's shift or a bisecting one.
        shift = (low + high) / 2 if step % 2 else high * (1 + 1e-14)
        rescaled = sp.csr_array(sp.diags_array(1 / v) @ M @ sp.diags_array(v))
        x = Resolvent(rescaled).solve(1 / shift, ones)
        trial = v * x / (v * x).max()
        if (x > 0).all() and (trial > 1e-280).all():
            v = trial
            least, high = bounds(v)
            low = max(low, least)
        else:
            low = max(low, min(shift, high))
    return float(high * (1 + 1e-15)), v


def evening_scales(M: Sparse) -> Array:
    """Return the s for which diag(s)⁻¹ M diag(s) has equal Perron vectors, and so norm ρ(M)."""
    transpose = sp.csr_array(M.T) / max(1, M.sum(axis=0).max())
    return np.sqrt(perron(M)[1] / perron(transpose)[1])


def loop_peak(root: float) -> float:
    """Return a γ just inside γ · root < 1."""
    return max(1.0, 1 + (1 / root - 1) * (1 - 1e-6)) if root else np.inf
