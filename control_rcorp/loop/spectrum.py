"""The closed loop's poles, one strongly connected component at a time.

Eigenvalues of a whole chain are hopelessly sensitive: rounding moves them from 0.86 to 1.17 at
100 equal agents. Those of its blocks are not.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from control_rcorp.errors import SizeError, SolverError
from control_rcorp.model.coupling import coupled
from control_rcorp.model.topology import Component
from control_rcorp.numerics import contraction, perron, stacks
from control_rcorp.numerics.contraction import Channel
from control_rcorp.numerics.sparse import dense
from control_rcorp.support.display import agent_list
from control_rcorp.support.types import Array, Sparse

MOST_STATES = 3000  # in one component
FEW_AGENTS = 8  # too few for the graph to make eigenvalues sensitive
TOLERANCE = 1e-6


def poles(components: Sequence[Component], channels: Sequence[Channel]) -> Array:
    """Return the eigenvalues of the closed loop, or refuse if their radius is in doubt."""
    for component in components:
        _require_small(component, sum(len(channels[i].A) for i in component.agents))
    alone = [channels[c.agents[0]].A for c in components if len(c.agents) == 1]
    found = [
        stacks.eigenvalues(np.stack([alone[k] for k in group])).ravel()
        for group in stacks.groups(map(len, alone))
    ]
    found += [_cycle_poles(c, [channels[i] for i in c.agents]) for c in components if c.is_cycle]
    return _finite(found)


def coupled_poles(components: Sequence[Component], parts: Sequence[Array | Sparse]) -> Array:
    """Return the same, given the state matrix of each component."""
    for component, A in zip(components, parts, strict=True):
        _require_small(component, A.shape[0])
    return _finite(list(map(_trusted_poles, components, map(dense, parts))))


def _require_small(component: Component, order: int) -> None:
    if order > MOST_STATES:
        raise SizeError(
            f"The cycles through {agent_list(component.agents)} join {order:,} states, and the "
            f"limit for eigenvalues is {MOST_STATES:,}. A designed regulator has radius_bound and "
            "is_stable at any size, and regulation_response simulates any."
        )


def _finite(found: Sequence[Array]) -> Array:
    values = np.concatenate(found).astype(complex)
    if not np.isfinite(values).all():
        raise SolverError("The closed loop overflows. Check the sizes of the gains and plants.")
    return values


def radius(components: Sequence[Component], channels: Sequence[Channel]) -> float:
    """Return the spectral radius."""
    return float(np.abs(poles(components, channels)).max(initial=0))


def _cycle_poles(component: Component, channels: Sequence[Channel]) -> Array:
    # A similarity that evens out the two Perron vectors makes a lopsided graph nearly normal.
    M = component.M
    if len(channels) > FEW_AGENTS:
        scale = perron.evening_scales(M)
        M = sp.csr_array(sp.diags_array(1 / scale) @ M @ sp.diags_array(scale))
    return _trusted_poles(component, coupled(channels, M).toarray())


def _trusted_poles(component: Component, A: Array) -> Array:
    """Compute the poles twice, the second time with noise the size of rounding, and compare."""
    scales = np.diag(contraction.balancing_basis(A[None])[0])
    A = A * (scales / scales[:, None])
    values = stacks.eigenvalues(A)
    if len(component.agents) <= FEW_AGENTS or not values.size:
        return values
    size = contraction.EPS * np.abs(A).max()
    noisy = stacks.radius(A + size * np.random.default_rng(0).standard_normal(A.shape))
    largest = np.abs(values).max()
    if abs(noisy - largest) > TOLERANCE * max(1, largest) + 1e-3 * abs(1 - largest):
        raise SizeError(
            f"Rounding decides the eigenvalues of the cycles through {agent_list(component.agents)}"
            f": two computations gave the radii {largest:.6g} and {noisy:.6g}. Use radius_bound "
            "of a designed regulator, or simulate with regulation_response."
        )
    return values
