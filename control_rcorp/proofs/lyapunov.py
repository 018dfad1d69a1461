"""Checks Lyapunov inequalities on whole components in NumPy, and records those that hold."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from control_rcorp.loop.assembly import coupled
from control_rcorp.model.graph import Component
from control_rcorp.numerics import contraction, stacks
from control_rcorp.numerics.contraction import Channel
from control_rcorp.numerics.sparse import norm_bound
from control_rcorp.proofs.certificate import Proof
from control_rcorp.support.types import Array, Sparse


def joined(components: Sequence[Component]) -> tuple[list[int], Sparse]:
    """Return the components' agents, and their M without the edges between components."""
    agents = [i for component in components for i in component.agents]
    return agents, sp.csr_array(sp.block_diag([component.M for component in components]))


def structured_proofs(
    components: Sequence[Component],
    channels: Sequence[Channel],
    bases: Sequence[Array],
    limit: float = 1.0,
) -> list[Proof] | None:
    """Check the paper's A P Aᵀ ≺ α²P with P = diag(LLᵀ), for some α within `limit`.

    The channels and the bases are in the order of `joined`.
    """
    moved, rounding = list(channels), 0.0
    for group in stacks.groups(L.shape for L in bases):
        channel = Channel.stack([channels[k] for k in group])
        L = np.stack([bases[k] for k in group])
        rounding = float(np.maximum(rounding, contraction.rounding(channel.A, L).max()))
        for k, *parts in zip(group, *channel.in_basis(L), strict=True):
            moved[k] = Channel(*parts)
    size = norm_bound(coupled(moved, joined(components)[1]), limit) + rounding
    if not size < limit:
        return None
    radius = size + 1e-3 * (limit - size)
    blocks = (L @ L.T for L in bases)
    return [
        Proof(
            "structured", c.agents, tuple(next(blocks) for _ in c.agents), radius, 1 - size / radius
        )
        for c in components
    ]


def lyapunov_proof(kind: str, agents: Sequence[int], A: Array, limit: float = 1.0) -> Proof | None:
    """Look for a full P with A P Aᵀ ≺ α²P, for an α near ρ(A) and within `limit`."""
    A, nothing = A[None], np.zeros((1, len(A), 0))
    radius, start = float(stacks.radius(A)[0]), contraction.balancing_basis(A)
    # Clustered poles make P ill-conditioned near their radius, so step away from it.
    for room in (0.003, 0.03, 0.2, 0.6, 0.95) if radius < limit else ():
        alpha = np.array([radius + room * (limit - radius)])
        L = contraction.decay_basis(A, alpha - 0.2 * (alpha - radius), start)
        margin = contraction.margin(Channel(A, nothing, nothing.mT), L, alpha, np.array([np.inf]))
        if margin[0] > 0:
            return Proof(kind, tuple(agents), (L[0] @ L[0].T,), float(alpha[0]), float(margin[0]))
    return None
