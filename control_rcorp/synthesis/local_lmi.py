"""The paper's Corollary 1: Theorem 3 as an LMI in the gain, for agents with D = 0."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from control_rcorp.errors import InfeasibleError, NotApplicableError
from control_rcorp.lmi.frames import Frame, careful_frames
from control_rcorp.lmi.rate_search import SLOWEST, Point, meet
from control_rcorp.lmi.theorem_3 import (
    STRICT,
    Bounds,
    checked_margin,
    first_inequality,
    require_bounds,
    sized,
)
from control_rcorp.model.conditions import require_conditions
from control_rcorp.model.network import Network
from control_rcorp.numerics.lmi import Program
from control_rcorp.numerics.local_loop import LocalLoop
from control_rcorp.numerics.solvers import Solver
from control_rcorp.numerics.stacks import block, fingerprint, groups, inverse
from control_rcorp.proofs.certificate import Certificate, Proof
from control_rcorp.proofs.lyapunov import joined, structured_proofs
from control_rcorp.regulator import Regulator
from control_rcorp.small_gain.goal import Goal
from control_rcorp.support import arguments
from control_rcorp.support.display import agent_list
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Array
from control_rcorp.support.workers import Workers

RATE_SHARE = 0.8  # r caps the rate so low that a third of it would barely move


@guarded
def design_local(
    network: Network, *, r: Any = None, solver: str | None = None, progress: bool = True
) -> Regulator:
    """Design each agent alone by the paper's local LMI (Corollary 1).

    It needs D = 0 and a graph with σ_max³/σ_min < 1, where σ are the nonzero singular values of
    the normalised adjacency matrix. Few graphs have that; `design_small_gain` takes any.

    Parameters
    ----------
    network : Network
        The problem.
    r : float or mapping, optional
        The paper's r_i, for all agents or by agent index. By default, the smallest allowed.
    solver, progress : optional
        As in `design_global`.

    Returns
    -------
    Regulator

    Raises
    ------
    InfeasibleError
        If D ≠ 0, if r ≥ 1, or if an agent's LMI has no solution.

    Examples
    --------
    >>> rc.design_local(rc.paper.example_6().network, r=0.92).spectral_radius < 0.97
    True
    """
    chosen, workers = Solver.checked(solver), Workers.checked(None, progress)
    require_conditions(network)
    if direct := [i for i, plant in enumerate(network._plants) if plant.D.any()]:
        raise NotApplicableError(
            f"The local LMI needs D = 0, but D is not zero for {agent_list(direct)}. Use design or "
            "design_global, which allow feedthrough."
        )
    bounds = _bounds_per_agent(network, r)
    families = groups((fingerprint(*network._loop(i)), own) for i, own in enumerate(bounds))

    def design_one(twins: list[int]) -> Frame:
        return _design_agent(network, twins[0], bounds[twins[0]], chosen)

    results = workers.map(design_one, families, list(map(len, families)), "Local LMIs")
    by_agent = {i: frame for twins, frame in zip(families, results, strict=True) for i in twins}
    frames = [by_agent[i] for i in range(len(network))]
    proofs = _network_proofs(network, frames)
    if proofs is None:
        raise chosen.failure()
    return Regulator._designed(network, [f.K for f in frames], "local", Certificate(proofs))


def _bounds_per_agent(network: Network, r: Any) -> list[Bounds]:
    least = Bounds.of(network.graph)
    lasting = any(map(network._lasting_modes, range(len(network))))
    if lasting and least.hopeless:
        raise NotApplicableError(
            f"This graph needs r ≥ {least.r:.6g}, and the local LMI is infeasible for every "
            "r ≥ 1. Use design or design_small_gain, which take any graph."
        )
    bounds = []
    for i, given in enumerate(arguments.per_agent(r, "r", len(network))):
        bounds.append(least if given is None else least._replace(r=arguments.number(given, "r")))
        if bounds[i].r < least.r * (1 - 1e-12) or (lasting and bounds[i].hopeless):
            raise NotApplicableError(
                f"r is {bounds[i].r:g} for agent {i}, but on this graph it must be at least "
                f"{least.r:.9g} and below 1. Leave r out for the smallest."
            )
    return bounds


def _network_proofs(network: Network, frames: Sequence[Frame]) -> list[Proof] | None:
    """Check the structured Lyapunov inequality that Theorem 3 promises."""
    components = network.graph._components
    agents = joined(components)[0]
    channels = [network._loop(i).closed(frames[i].K) for i in agents]
    return structured_proofs(components, channels, [frames[i].L for i in agents])


def _design_agent(network: Network, i: int, bounds: Bounds, solver: Solver) -> Frame:
    loop = network._loop(i)
    solver.require_room([sum(loop.B.shape), sum(loop.C.shape)])

    def starts(alpha: float) -> list[list[Frame]]:
        return [careful_frames(network, [i], np.inf, alpha)]

    try:
        return meet(Goal(), partial(_solve, loop, bounds, solver), starts, RATE_SHARE).frames[0]
    except InfeasibleError as error:
        raise InfeasibleError(
            f"The local LMI found no gain for agent {i} with r = {bounds.r:.6g}: {error}. It is "
            "only a sufficient test. Use design or design_global, which ask for less."
        ) from None


def _corollary_1(
    loop: LocalLoop, r: float, alpha: float, P: Array, Y: Array, Theta: Array
) -> Array:
    A, B, Bf, C, _ = loop
    APA = A @ P @ A.T + B @ Y @ A.T + A @ Y.mT @ B.T + B @ Theta @ B.T
    return first_inequality(APA, A @ P + B @ Y, P, Bf, C, r, alpha)


def _solve(
    loop: LocalLoop, bounds: Bounds, solver: Solver, alpha: float, frames: list[Frame], _: bool
) -> Point:
    alpha, units = min(alpha, SLOWEST), np.ones(len(loop.C))
    frame = sized(frames[0], loop, bounds).with_unit_inputs(loop, units)
    view, program = frame.view(loop, units), Program()
    n, m = view.B.shape
    P, Y, Theta = program.symmetric(n), program.matrix(m, n), program.symmetric(m)
    program.require(lambda P, Y, Theta: block([[Theta, Y], [Y.mT, P]]), P, Y, Theta, margin=0)
    program.require(partial(_corollary_1, view, bounds.r, alpha), P, Y, Theta, margin=STRICT)
    require_bounds(program, P, view.C, bounds)

    x = solver.solve(program)
    moved = frame.moved(-Y.at(x) @ inverse(P.at(x)), P.at(x))
    margin = checked_margin(loop, moved, bounds, alpha)
    if not margin > 0:
        raise solver.failure()
    return Point([moved], [Proof("local", (), (), alpha, margin)])
