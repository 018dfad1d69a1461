"""A basis in which a stable matrix can be squared again and again.

Under high gains the products in a power of A cancel almost wholly. Their rounding then moves its
eigenvalues, until the powers of a stable loop overflow. Squaring a triangular matrix moves none.
"""

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from control_rcorp.numerics.riccati import MOST_DOUBLINGS
from control_rcorp.support.types import Stack

MOST_CANCELLATION = 1e4  # of the terms of a power's trace, which is at most the order


def for_squaring(A: Stack) -> tuple[Stack, Stack, Stack]:
    """Return S, V and W = V⁻¹ with A = V S W. They are A and I wherever A itself will do."""
    S = A.copy()
    V = np.tile(np.eye(A.shape[-1]), (len(A), 1, 1))
    W = V.copy()
    for k in _cancelling(A):
        # One Schur form of all the states would scatter the repeated poles of a cascade.
        count, labels = connected_components(A[k] != 0, connection="strong")
        forms = []
        for label in range(count):
            part = np.ix_(labels == label, labels == label)
            balanced, scales = scipy.linalg.matrix_balance(A[k][part], permute=False)
            form, Q = scipy.linalg.schur(balanced)
            V[k][part] = scales @ Q
            W[k][part] = Q.T / np.diag(scales)
            forms.append((part, form))
        S[k] = W[k] @ A[k] @ V[k]
        for part, form in forms:
            S[k][part] = form
    return S, V, W


def _cancelling(A: Stack) -> list[int]:
    """Return the finite matrices of a stack of which some power cancels too much, in any units."""
    found = []
    active = np.flatnonzero(np.isfinite(A).all(axis=(1, 2)))
    power = A[active]
    for _ in range(MOST_DOUBLINGS):
        terms = np.abs(power * power.mT).sum(axis=(1, 2))
        found += active[terms > MOST_CANCELLATION].tolist()
        goes_on = (terms <= MOST_CANCELLATION) & (terms > 1 / MOST_CANCELLATION)
        if not goes_on.any():
            break
        active = active[goes_on]
        power = power[goes_on] @ power[goes_on]
    return found
