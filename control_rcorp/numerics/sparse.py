"""Sparse assembly and definiteness tests."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpotrf
from scipy.sparse.linalg import splu

from control_rcorp.numerics import stacks
from control_rcorp.numerics.bisection import bisect_scalar
from control_rcorp.support.types import Array, Sparse

MOST_DENSE_ORDER = 500  # past this, sparse factors are quicker than eigenvalues
LEAST_GAP = 1e-9  # from a norm to its limit; a smaller one is lost in the rounding of the factors
GAP_RATIO = 1.1  # the factor within which that gap is found


def block_diagonal(blocks: Sequence[Array]) -> Sparse:
    """Join dense blocks, empty ones too, without a sparse object for each."""
    heights, widths = np.array([X.shape for X in blocks]).T
    lengths = np.repeat(widths, heights)
    ends = np.cumsum(lengths)
    data = np.concatenate([X.ravel() for X in blocks])
    first_columns = np.repeat(np.cumsum(widths) - widths, heights)
    columns = np.arange(len(data)) + np.repeat(first_columns - ends + lengths, lengths)
    joined = sp.csr_array((data, columns, np.r_[0, ends]), shape=(heights.sum(), widths.sum()))
    joined.eliminate_zeros()
    return joined


def dense(X: Array | Sparse) -> Array:
    """Return a dense or a sparse matrix as a dense one."""
    return X if isinstance(X, np.ndarray) else X.toarray()


def shifted_solve(z: complex, A: Array | Sparse, B: Array) -> Array:
    """Return (zI - A)⁻¹B for a dense or a sparse A, or NaN where z is a pole."""
    if isinstance(A, np.ndarray):
        return stacks.solve(z * np.eye(len(A)) - A, B)
    try:
        return splu(sp.csc_matrix(complex(z) * sp.eye_array(len(B)) - A)).solve(B + 0j)
    except RuntimeError:
        return np.full(B.shape, np.nan)


def is_positive_definite(S: Sparse) -> bool:
    """Test a symmetric matrix by its LDLᵀ factorisation."""
    if not np.isfinite(S.data).all():
        return False
    try:
        factors = splu(
            sp.csc_matrix(S), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
    except RuntimeError:  # exactly singular
        return False
    return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all())


def norm_below(A: Sparse, bound: float) -> bool:
    """Tell whether ‖A‖₂ is below `bound` ≤ 1, beyond rounding."""
    n = A.shape[0]
    if n <= MOST_DENSE_ORDER:
        gap_matrix = (bound / (1 + 1e-15 * n)) ** 2 * np.eye(n) - (A @ A.T).toarray()
        return bool(bound > 0 and np.isfinite(gap_matrix).all() and not dpotrf(gap_matrix)[1])
    dilation = sp.block_array([[None, A], [A.T, None]], format="csc")
    return is_positive_definite(dilation + (bound - 1e-13) * sp.eye_array(2 * n))


def norm_bound(A: Sparse, limit: float) -> float:
    """Return a close upper bound on ‖A‖₂ if the norm is below `limit` ≤ 1, and else infinity."""
    if A.shape[0] <= MOST_DENSE_ORDER:
        bound = float(stacks.norm(A.toarray())) * (1 + 1e-15 * A.shape[0])
        return bound if bound < limit else np.inf
    if not norm_below(A, limit - LEAST_GAP):
        return np.inf
    gap = bisect_scalar(lambda gap: norm_below(A, limit - gap), LEAST_GAP, limit, ratio=GAP_RATIO)
    return float(limit - gap)
