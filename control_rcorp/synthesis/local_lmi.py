"""The paper's Theorem 3 and Corollary 1: a small LMI for each agent, tied to the graph by r.

For r ≥ 1 the inequality fails along any lasting mode of the internal model (docs/theory.md), so
few graphs qualify.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from control_rcorp.errors import InfeasibleError, NotApplicableError, SizeError
from control_rcorp.loop.certificate import Certificate, Proof
from control_rcorp.loop.proofs import joined, structured_proofs
from control_rcorp.loop.regulator import Regulator
from control_rcorp.model.conditions import require_conditions
from control_rcorp.model.graph import Graph
from control_rcorp.model.network import Network
from control_rcorp.numerics.contraction import Channel
from control_rcorp.numerics.lmi import Program, Variable
from control_rcorp.numerics.local_loop import LocalLoop
from control_rcorp.numerics.solvers import Solver
from control_rcorp.numerics.stacks import block, fingerprint, inverse
from control_rcorp.support import arguments
from control_rcorp.support.display import agent_list
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Array
from control_rcorp.support.workers import Workers
from control_rcorp.synthesis.frames import Frame, careful_frames
from control_rcorp.synthesis.goal import Goal
from control_rcorp.synthesis.rate_search import SLOWEST, Point, meet

MOST_AGENTS = 3000  # for the dense singular values of M
STRICT = 1e-6  # the margin of the strict inequalities, in a frame where P is about I
TOLERANCE = 1e-6  # on the bounds of C P Cᵀ, which coincide on some graphs
RATE_SHARE = 0.8  # r caps the rate so low that a third of it would barely move


class Bounds(NamedTuple):
    """σ_min and σ_max of M, and an r ≥ σ_max³ / σ_min. All are zero for a graph without edges."""

    low: float
    high: float
    r: float

    @classmethod
    def of(cls, graph: Graph) -> "Bounds":
        """Return the bounds with the smallest r, or with a lower bound on it that is past 1."""
        M = graph._M
        if not M.nnz:
            return cls(0.0, 0.0, 0.0)
        if len(graph) > 200:
            squares = M * M
            least = max(squares.sum(axis=0).max(), squares.sum(axis=1).max())
            if least >= 1:
                return cls(np.nan, np.nan, least)
        if len(graph) > MOST_AGENTS:
            raise SizeError(
                f"The local LMI needs every singular value of the graph, which is limited to "
                f"{MOST_AGENTS:,} agents. Use design_small_gain, which needs none."
            )
        values = scipy.linalg.svdvals(M.toarray())
        low = values[values > 1e-12 * values[0]][-1]  # the smallest that is not zero
        return cls(float(low), float(values[0]), float(values[0] ** 3 / low))

    @property
    def hopeless(self) -> bool:
        """Whether r ≥ 1, to rounding."""
        return self.r >= 1 - 1e-12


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
    agents = range(len(network))
    bounds = _bounds_per_agent(network, r)
    solved: dict[Any, Frame] = {}

    def design_one(i: int) -> Frame:
        key = (fingerprint(*network._loop(i)), bounds[i])
        if key not in solved:
            solved[key] = _design_agent(network, i, bounds[i], chosen)
        return solved[key]

    frames = workers.map(design_one, agents, [1] * len(network), "Local LMIs")
    proofs = network_proofs(network, frames)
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


def network_proofs(network: Network, frames: Sequence[Frame]) -> list[Proof] | None:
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


def theorem_3(channel: Channel, r: float, alpha: float, P: Array) -> Array:
    """Return minus the matrix of Theorem 3, for a given gain and the radius α."""
    A, Bf, C = channel
    return _first_inequality(A @ P @ A.T, A @ P, P, Bf, C, r, alpha)


def _corollary_1(
    loop: LocalLoop, r: float, alpha: float, P: Array, Y: Array, Theta: Array
) -> Array:
    A, B, Bf, C, _ = loop
    APA = A @ P @ A.T + B @ Y @ A.T + A @ Y.mT @ B.T + B @ Theta @ B.T
    return _first_inequality(APA, A @ P + B @ Y, P, Bf, C, r, alpha)


def _first_inequality(
    APA: Array, AP: Array, P: Array, Bf: Array, C: Array, r: float, alpha: float
) -> Array:
    identity = np.eye(len(C))
    Omega = APA - alpha**2 * P + r * Bf @ (identity + C @ P @ C.T) @ Bf.T
    return -block([[Omega, AP @ C.T], [C @ AP.mT, -identity]])


def sized(frame: Frame, loop: LocalLoop, bounds: Bounds) -> Frame:
    """Scale a frame so that P = I about meets the bounds on C P Cᵀ."""
    size = np.linalg.norm(loop.closed(frame.K).C @ frame.L, 2) if frame.L.size else 0
    return frame._replace(L=frame.L * np.sqrt(bounds.high or 0.1) / (size or 1))


def require_bounds(program: Program, P: Variable, C: Array, bounds: Bounds) -> None:
    """Ask for P ≻ 0 and σ_min I ⪯ C P Cᵀ ⪯ σ_max I."""
    program.require(lambda P: P, P, margin=STRICT)
    if bounds.high:
        slack = 0.1 * TOLERANCE
        program.require(lambda P: C @ P @ C.T, P, margin=bounds.low * (1 - slack))
        program.require(lambda P: -C @ P @ C.T, P, margin=-bounds.high * (1 + slack))


def checked_margin(loop: LocalLoop, frame: Frame, bounds: Bounds, alpha: float) -> float:
    """Return the margin of Theorem 3 for P = LLᵀ. It is not positive where the theorem fails."""
    channel = loop.closed(frame.K).in_basis(frame.L)
    matrix = theorem_3(channel, bounds.r, alpha, np.eye(len(frame.L)))
    if not np.isfinite(matrix).all():
        return -np.inf
    sizes = np.linalg.eigvalsh(channel.C @ channel.C.T)
    low, high = bounds.low * (1 - TOLERANCE), bounds.high * (1 + TOLERANCE)
    within = not bounds.high or low <= sizes[0] <= sizes[-1] <= high
    return float(np.linalg.eigvalsh(matrix)[0]) if within else -np.inf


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
