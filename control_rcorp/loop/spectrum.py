"""The closed loop's poles, one strongly connected component at a time.

Eigenvalues of a whole chain are hopelessly sensitive: rounding moves them from 0.86 to 1.17 at
100 equal agents. Those of its blocks are not.
"""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from control_rcorp.errors import SizeError, SolverError
from control_rcorp.model.topology import Component, networked
from control_rcorp.numerics import contraction, perron, stacks
from control_rcorp.numerics.contraction import Channel
from control_rcorp.numerics.sparse import dense
from control_rcorp.support.display import agent_list
from control_rcorp.support.types import Array, Sparse

MOST_STATES = 3000  # in one component
FEW_AGENTS = 8  # too few for the graph to make eigenvalues sensitive
TOLERANCE = 1e-6


def poles(
    components: Sequence[Component],
    channels: Sequence[Channel],
    part: Callable[[Sequence[int]], Array | Sparse],
) -> Array:
    """Return the eigenvalues of the closed loop, or refuse if their radius is in doubt.

    `part` gives the state matrix among agents that cannot be judged one by one.
    """
    for component in components:
        _require_small(component, sum(len(channels[i].A) for i in component.agents))
    alone = [channels[c.agents[0]].A for c in components if not c.is_cycle]
    found = [stacks.eigenvalues(np.stack(alike)).ravel() for alike in stacks.grouped(alone, len)]
    for cycle in (component for component in components if component.is_cycle):
        if cycle.is_agentwise:
            A = _balanced_cycle(cycle, [channels[i] for i in cycle.agents])
        else:
            A = dense(part(cycle.agents))
        found.append(_trusted_poles(cycle, A))
    values = np.concatenate(found).astype(complex)
    if not np.isfinite(values).all():
        raise SolverError("The closed loop overflows. Check the sizes of the gains and plants.")
    return values


def _require_small(component: Component, order: int) -> None:
    if order > MOST_STATES:
        raise SizeError(
            f"The cycles through {agent_list(component.agents)} join {order:,} states, and the "
            f"limit for eigenvalues is {MOST_STATES:,}. A designed regulator has radius_bound and "
            "is_stable at any size, and regulation_response simulates any."
        )


def _balanced_cycle(component: Component, channels: Sequence[Channel]) -> Array:
    """Return the state matrix in a basis that makes an unbalanced graph nearly normal."""
    M = component.M
    if len(channels) > FEW_AGENTS:
        scale = perron.evening_scales(M)
        M = sp.csr_array(sp.diags_array(1 / scale) @ M @ sp.diags_array(scale))
    return np.asarray(networked(channels, M).toarray())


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
