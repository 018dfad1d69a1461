"""Direct search on the spectral radius, for gains that no LMI finds."""

from __future__ import annotations  # keeps ArrayLike short in help()

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from control_rcorp.claims.tracking import explaining
from control_rcorp.errors import InfeasibleError, ModelError, SizeError, SolverError
from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.loop.reading import network_for_gains, read_gains
from control_rcorp.model.topology import Component, Topology
from control_rcorp.network.conditions import solvable
from control_rcorp.network.network import Network
from control_rcorp.network.problem import Problem
from control_rcorp.proofs.bounded_real import LyapunovProof
from control_rcorp.proofs.certificate import Certificate
from control_rcorp.proofs.proof import Proof
from control_rcorp.regulator import Regulator, designed
from control_rcorp.support import arguments
from control_rcorp.support.display import agent_list, radius_text
from control_rcorp.support.types import Advance, Array, OneEach
from control_rcorp.support.workers import progress_bar
from control_rcorp.synthesis.paper.transforms import from_small_gain
from control_rcorp.synthesis.tuning.stabilisation import SMALL, lowest_radii, radius_of

MOST_TOTAL_STATES = 500  # in all components, each of which must be `SMALL`: every step is dense


@explaining
def design_search(
    network: Network,
    *,
    start: Regulator | OneEach[ArrayLike] = None,
    seed: int | None = 0,
    progress: bool = True,
) -> Regulator:
    """Minimise the spectral radius directly, by BFGS from a bounded number of starts.

    The result is fast and can be fragile. Check it with `robustness_margin`.

    Parameters
    ----------
    network : Network
        A small problem: at most 100 states in one strongly connected component, and 500 in all.
    start : Regulator or sequence of array_like, optional
        Gains for u = -K[x; z] to improve on. The result is never slower than they are.
    seed : int, optional
        For the random starts. The same seed gives the same gains.
    progress : bool, optional
        False turns the progress bar off.

    Returns
    -------
    Regulator

    Raises
    ------
    InfeasibleError
        If no start led to a stable loop.

    See Also
    --------
    design, design_global

    References
    ----------
    A. S. Lewis and M. L. Overton, "Nonsmooth optimization via quasi-Newton methods", Math. Program.
    141, 135-163, 2013.

    K. M. Gül and S. B. Sarsılmaz, "Robust Cooperative Output Regulation of Discrete-Time
    Heterogeneous Multi-Agent Systems", Example 2, a gain that no structured Lyapunov matrix proves.

    Examples
    --------
    >>> rc.design_search(rc.paper.example_2().network).is_stable
    True
    """
    rng = np.random.default_rng(arguments.seed_sequence(seed))
    if isinstance(start, Regulator):
        if start.observer_gains:
            raise ModelError("start has observers. Search first, and add observers afterwards.")
        start = start.gains
    network = network_for_gains(network, start)
    problem = solvable(network)
    given = None if start is None else read_gains(problem, start)
    components = problem.topology.components
    require_small(problem, components)
    gains: dict[int, Array] = {}
    proofs = []
    with progress_bar("Searching", None, arguments.flag(progress, "progress")) as advance:
        for component in components:
            try:
                found, proof = search_component(problem, component, rng, advance, 1.0, given)
            except InfeasibleError as error:
                raise InfeasibleError(
                    f"The search found no stabilising gain for {agent_list(component.agents)}: "
                    f"{error}. Try another seed or a start, or pin more agents."
                ) from None
            gains.update(zip(component.agents, found, strict=True))
            proofs.append(proof)
    ordered = [gains[i] for i in range(len(network))]
    return designed(network, ordered, "search", Certificate(proofs))


def require_small(problem: Problem, components: Sequence[Component]) -> None:
    """Refuse a search that would take too long."""
    orders = [sum(problem.agents[i].order for i in c.agents) for c in components]
    if max(orders) > SMALL or sum(orders) > MOST_TOTAL_STATES:
        raise SizeError(
            f"The search is limited to {SMALL} states in one strongly connected component "
            f"and {MOST_TOTAL_STATES} in all, but here they are {max(orders):,} and "
            f"{sum(orders):,}. Use design or design_global."
        )


def search_component(
    problem: Problem,
    component: Component,
    rng: np.random.Generator,
    advance: Advance,
    limit: float,
    start: Sequence[Array] | None = None,
) -> tuple[list[Array], Proof]:
    """Return the fastest gains found whose radius can be proved to be within `limit`."""
    agents = component.agents
    topology = Topology(component.M, 1 - component.M.sum(axis=1))
    part = problem.alone(agents).changed(topology=topology)
    starts = [
        [transform.K for transform in from_small_gain(problem, agents, component.loop_peak, 1)]
    ]
    if start is not None:
        starts.append([start[i] for i in agents])
    loops = lowest_radii([ClosedLoop.of(part, gains) for gains in starts], 0, rng, advance)
    # Poles meet at a minimum, which can defeat the proof; then back away from it.
    for loop in sorted(loops, key=_trusted_radius):
        (A,) = LyapunovProof.matrices([range(len(agents))], loop)
        proof = LyapunovProof.find(agents, A, limit)
        if proof is not None:
            return loop.gains, proof
    raise InfeasibleError(f"the best radius that it reached was {radius_text(radius_of(loops[0]))}")


def _trusted_radius(loop: ClosedLoop) -> float:
    """Return what `Regulator.spectral_radius` will, or infinity where it would refuse."""
    try:
        return loop.radius()
    except (SizeError, SolverError):
        return np.inf
