"""How agents meet: each hears the average w = (M ⊗ I) y. That matrix is built here alone."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from control_rcorp.numerics.contraction import Channel
from control_rcorp.numerics.sparse import block_diagonal
from control_rcorp.support.types import Array, Sparse, Stack


def coupling(M: Sparse, p: int) -> Sparse:
    """Return M ⊗ I, for agents with p outputs."""
    return M if p == 1 else sp.csr_array(sp.kron(M, sp.eye_array(p), format="csr"))


def across(listeners: Sequence[Array], M: Sparse, speakers: Sequence[Array]) -> Sparse:
    """Return diag(listeners) (M ⊗ I) diag(speakers): every path that crosses one edge."""
    return block_diagonal(listeners) @ coupling(M, len(speakers[0])) @ block_diagonal(speakers)


def coupled(channels: Sequence[Channel], M: Sparse) -> Sparse:
    """Return the state matrix of agents that hear each other, ordered agent by agent."""
    A, Bf, C = zip(*channels, strict=True)
    return block_diagonal(A) + across(Bf, M, C)


def dense_coupling(M: Stack, p: int) -> Stack:
    """Return M ⊗ I for a stack of dense M."""
    return np.kron(M, np.eye(p))
