"""Sparse assembly and definiteness tests."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from control_rcorp.support.types import Array, Sparse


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


def per_output(M: Sparse, p: int) -> Sparse:
    """Return M ⊗ I."""
    return M if p == 1 else sp.csr_array(sp.kron(M, sp.eye_array(p), format="csr"))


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


def norm_bound(A: Sparse, limit: float) -> float:
    """Return a close upper bound on ‖A‖₂ if the norm is below `limit` ≤ 1, and else infinity."""
    n = A.shape[0]
    if not np.isfinite(A.data).all():
        return np.inf
    if n <= 500:
        bound = np.sqrt(np.linalg.eigvalsh((A @ A.T).toarray()).max(initial=0)) * (1 + 1e-15 * n)
        return float(bound) if bound < limit else np.inf
    dilation = sp.block_array([[None, A], [A.T, None]], format="csc")

    def below(gap: float) -> bool:
        return is_positive_definite(dilation + (limit - gap - 1e-13) * sp.eye_array(2 * n))

    good, bad = 1e-9, limit
    if not below(good):
        return np.inf
    for _ in range(8):
        gap = np.sqrt(good * bad)
        good, bad = (gap, bad) if below(gap) else (good, gap)
    return float(limit - good)
