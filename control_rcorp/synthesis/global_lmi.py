"""The paper's Theorem 2: one LMI for all agents, with a block-diagonal Lyapunov matrix Q.

The theorem asks for [Q, (AQ + BY)/α; *, Q] ≻ 0. That splits, without loss, into the coupling
inequality of `numerics.coupling` and, for each agent,

    [S, ÃQ + B̃Y; *, Q] ≻ 0,    S = diag(Q, 0) + HᵀΠH,  Ã = [A_o/α; C_o],  B̃ = [B_o/α; D].

By Finsler's lemma such a Y exists exactly if, for some μ > 0,

    Q ≻ 0,    S ≻ 0,    S + μB̃B̃ᵀ - ÃQÃᵀ ≻ 0,

and then Y = -KQ will do, with K = μB̃ᵀ(S + μB̃B̃ᵀ)⁻¹Ã. These blocks have half the order, and a
small μ means a small gain.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from control_rcorp.errors import InfeasibleError
from control_rcorp.lmi.cycles import Cycles, typical_size
from control_rcorp.lmi.frames import Frame
from control_rcorp.lmi.rate_search import Point, meet
from control_rcorp.lmi.split import storage
from control_rcorp.model.conditions import require_conditions
from control_rcorp.model.graph import Component
from control_rcorp.model.network import Network
from control_rcorp.numerics import stacks
from control_rcorp.numerics.lmi import Program
from control_rcorp.numerics.local_loop import LocalLoop
from control_rcorp.numerics.solvers import Solver
from control_rcorp.proofs.certificate import Certificate
from control_rcorp.regulator import Regulator
from control_rcorp.small_gain.goal import Goal
from control_rcorp.support import arguments
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Array
from control_rcorp.support.workers import progress_bar


@guarded
def design_global(
    network: Network,
    *,
    max_radius: float | None = None,
    fastest: bool = False,
    solver: str | None = None,
    progress: bool = True,
) -> Regulator:
    """Design all gains at once by the paper's global LMI (Theorem 2).

    It finds a gain whenever some P with one block for each agent has A P Aᵀ ≺ α²P. It does not
    bound amplification.

    Parameters
    ----------
    network : Network
        The problem.
    max_radius : float, optional
        The α to certify, with a gentle gain. With 1, any stabilising gain comes from one solve.
        By default, the rate 1 - α is a third of the best.
    fastest : bool, optional
        Find the smallest α.
    solver : str, optional
        ``"clarabel"``, the default, or a PICOS semidefinite solver such as ``"cvxopt"``.
    progress : bool, optional
        False turns the progress bar off.

    Returns
    -------
    Regulator

    Raises
    ------
    InfeasibleError
        If the LMI has no solution. A stabilising gain may still exist.
    SizeError
        If the LMI would not fit in memory.

    Examples
    --------
    >>> regulator = rc.design_global(rc.paper.example_6().network, fastest=True)
    >>> round(regulator.radius_bound, 2)
    0.74
    """
    goal, chosen = Goal.checked(max_radius, fastest), Solver.checked(solver)
    require_conditions(network)
    components = network.graph._components
    with progress_bar("Global LMI", None, arguments.flag(progress, "progress")) as advance:
        try:
            gains, point = solve_components(
                network, components, goal, chosen._replace(advance=advance)
            )
        except InfeasibleError as error:
            raise InfeasibleError(
                f"The global LMI found no gain for {goal}: {error}. It is only a sufficient "
                "test. On a small network, design_search may find one; more pins help any method."
            ) from None
    ordered = [gains[i] for i in range(len(network))]
    return Regulator._designed(network, ordered, "global", Certificate(point.proofs))


def solve_components(
    network: Network, components: Sequence[Component], goal: Goal, solver: Solver
) -> tuple[dict[int, Array], Point]:
    """Design the agents of some components."""
    cycles = Cycles(network, components, solver, orders)
    point = meet(goal, partial(solve_at, cycles), cycles.starts)
    return dict(zip(cycles.agents, point.gains, strict=True)), point


def orders(_: int, n: int, p: int) -> list[int]:
    """Return the orders of one agent's inequalities."""
    return [n, n + p, n + p]


def _stacked(loop: LocalLoop, alpha: float) -> tuple[Array, Array]:
    return np.vstack([loop.A / alpha, loop.C]), np.vstack([loop.B / alpha, loop.D])


def _decrease(loop: LocalLoop, alpha: float, Q: Array, Pi: Array, mu: Array) -> Array:
    A, B = _stacked(loop, alpha)
    return storage(Q, Pi, loop.Bf, alpha) + mu * (B @ B.T) - A @ Q @ A.T


def _gain(loop: LocalLoop, alpha: float, Q: Array, Pi: Array, mu: Array) -> Array:
    A, B = _stacked(loop, alpha)
    return mu * B.T @ stacks.solve(storage(Q, Pi, loop.Bf, alpha) + mu * (B @ B.T), A)


def solve_at(cycles: Cycles, alpha: float, frames: list[Frame], gentle: bool) -> Point:
    """Solve for one radius. Frames without inputs keep their gains, which tests those gains."""
    program, agents = Program(), []
    for loop, (frame, units) in zip(cycles.loops, cycles.scaled(frames), strict=True):
        view = frame.view(loop, units)
        n, p = view.Bf.shape
        Q, Pi, mu = program.symmetric(n), program.symmetric(2 * p), program.symmetric(1)
        program.require(lambda Q: Q, Q)
        program.require(lambda mu: mu, mu)
        if p:
            program.require(partial(storage, Bf=view.Bf, alpha=alpha), Q, Pi)
        program.require(partial(_decrease, view, alpha), Q, Pi, mu)
        if gentle:
            program.minimize(mu)
        agents.append((frame, view, (Q, Pi, mu)))
    cycles.coupling.require(program, {k: unknowns[1] for k, (*_, unknowns) in enumerate(agents)})

    x = cycles.solver.solve(program)
    values = [[unknown.at(x) for unknown in unknowns] for *_, unknowns in agents]
    size = typical_size([Q for Q, _, _ in values])
    moved = [
        frame.moved(_gain(view, alpha, Q, Pi, mu), Q / size)
        for (frame, view, _), (Q, Pi, mu) in zip(agents, values, strict=True)
    ]
    return Point(moved, cycles.proofs(moved, alpha))
