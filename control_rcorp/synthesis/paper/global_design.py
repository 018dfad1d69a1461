"""The global design: all gains from one LMI, the paper's Theorem 2.

The theorem asks for [Q, (AQ + BY)/α; *, Q] ≻ 0. That splits, without loss, into the coupling
inequality of `cycles` and, for each agent,

    [S, ÃQ + B̃Y; *, Q] ≻ 0,    S = diag(Q, 0) + HᵀΠH,  Ã = [A_o/α; C_o],  B̃ = [B_o/α; D].

By Finsler's lemma such a Y exists exactly if, for some μ > 0,

    S ≻ 0,    S + μB̃B̃ᵀ - ÃQÃᵀ ≻ 0,

and then Y = -KQ will do, with K = μB̃ᵀ(S + μB̃B̃ᵀ)⁻¹Ã. These blocks have half the order, and a
small μ means a small gain. Q ≻ 0 follows from S ≻ 0: the graph has no self-loop, so the diagonal of
the coupling inequality makes the first block of each Π negative.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from control_rcorp.claims.tracking import explaining
from control_rcorp.errors import InfeasibleError, NotApplicableError
from control_rcorp.model.graph import Graph
from control_rcorp.model.topology import Component
from control_rcorp.network.conditions import regulable
from control_rcorp.network.network import Network, problem_of, with_graphs
from control_rcorp.network.problem import Problem
from control_rcorp.numerics import stacks
from control_rcorp.numerics.lmi import SemidefiniteProgram
from control_rcorp.numerics.local_loop import LocalLoop
from control_rcorp.numerics.solvers import Solver
from control_rcorp.proofs.certificate import Certificate
from control_rcorp.proofs.robust import storage
from control_rcorp.regulator import Regulator, designed
from control_rcorp.support import arguments
from control_rcorp.support.attempts import AttemptLog
from control_rcorp.support.types import Array
from control_rcorp.support.workers import progress_bar
from control_rcorp.synthesis.lossy import stable_under_loss
from control_rcorp.synthesis.paper.coupled import solve_as_a_whole
from control_rcorp.synthesis.paper.cycles import Cycles, stacked_pair
from control_rcorp.synthesis.paper.rate_search import FeasiblePoint, meet
from control_rcorp.synthesis.paper.switching import solve_on_graphs
from control_rcorp.synthesis.paper.transforms import FeedbackTransform
from control_rcorp.synthesis.specification import RateSpecification, Result


@explaining
def design_global(
    network: Network,
    *,
    max_radius: float | None = None,
    fastest: bool = False,
    also_on: Sequence[Graph] | None = None,
    solver: str | None = None,
    progress: bool = True,
) -> Regulator:
    """Design all gains at once by the paper's global LMI (Theorem 2).

    It finds a gain whenever some P with one block for each agent has A P Aᵀ ≺ α²P. It does not
    bound amplification. Plants that act on each other make one dense LMI, of 50 states at most.

    Parameters
    ----------
    network : Network
        The problem.
    max_radius : float, optional
        The α to certify, with a low gain. With 1, any stabilising gain comes from one solve.
        By default, the rate 1 - α is a third of the best.
    fastest : bool, optional
        Find the smallest α.
    also_on : list of Graph, optional
        Further graphs. One P then serves them all, which proves regulation under any switching
        among them, however quick. On late links, all agents must have the same delay for that.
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

    See Also
    --------
    design, global_lmi, design_search

    References
    ----------
    K. M. Gül and S. B. Sarsılmaz, "Robust Cooperative Output Regulation of Discrete-Time
    Heterogeneous Multi-Agent Systems", Lemma 6 and Theorem 2.

    Examples
    --------
    >>> regulator = rc.design_global(rc.paper.example_6().network, fastest=True)
    >>> round(regulator.radius_bound, 2)
    0.74
    """
    spec = RateSpecification.checked(max_radius, fastest)
    chosen = Solver.checked(solver)
    problem_of(network).refuse_filters()
    graphs, problem = with_graphs(regulable(network), also_on)
    watched = arguments.flag(progress, "progress")
    search = "design" if problem.interaction else "design_search"

    def solve(spec: RateSpecification, _: float) -> Result:
        with progress_bar("Global LMI", None, watched) as advance:
            try:
                solver = chosen._replace(advance=advance)
                point = solve_components(problem, problem.union.components, solver, spec)
            except NotApplicableError:
                raise
            except InfeasibleError as error:
                raise InfeasibleError(
                    f"The global LMI found no gain for {spec}: {error}. It is only a sufficient "
                    f"test. On a small network, {search} may find one; more pins help any method."
                ) from None
        return Result(point.gains, "global", Certificate(point.proofs), [])

    log = AttemptLog()
    result = stable_under_loss(problem, solve, spec, np.inf, log)
    return designed(network, *result, attempts=log.attempts, also_on=graphs)


def solve_components(
    problem: Problem, components: Sequence[Component], solver: Solver, spec: RateSpecification
) -> FeasiblePoint:
    """Design all agents on all the problem's graphs. The transforms are in the agents' order."""
    if problem.interaction:
        return solve_as_a_whole(problem, solver, spec)
    orders = []
    if problem.others:
        orders = [2 * agent.order + problem.p for agent in problem.agents] * len(problem.topologies)
    cycles = Cycles(problem, components, solver, orders)
    point = solve_cycles(cycles, spec)
    return point._replace(transforms=[point.transforms[k] for k in np.argsort(cycles.agents)])


def solve_cycles(cycles: Cycles, spec: RateSpecification) -> FeasiblePoint:
    """Design the agents of some components."""
    solve = partial(solve_on_graphs if cycles.problem.others else solve_at, cycles)
    return meet(spec, solve, cycles.starts, with_low_gain=partial(solve, low_gain=True))


def solve_at(
    cycles: Cycles, alpha: float, transforms: list[FeedbackTransform], low_gain: bool = False
) -> FeasiblePoint:
    """Solve for one radius. Transforms without inputs keep their gains, which tests those gains."""
    program = SemidefiniteProgram()
    scaled, units = cycles.scaled(transforms)
    views = cycles.views(scaled, units)
    unknowns = []
    for view in views:
        n, p = view.Bf.shape
        Q = program.symmetric(n)
        Pi = program.symmetric(2 * p)
        mu = program.symmetric(1)
        program.require(lambda mu: mu, mu)
        program.require(partial(storage, Bf=view.Bf, alpha=alpha), Q, Pi)
        program.require(partial(_decrease, view, alpha), Q, Pi, mu)
        if low_gain:
            program.minimize(mu)
        unknowns.append((Q, Pi, mu))
    cycles.require_coupling(program, [Pi for _, Pi, _ in unknowns], cycles.M)

    x = cycles.solver.solve(program)
    Qs, Pis, mus = ([X.at(x) for X in alike] for alike in zip(*unknowns, strict=True))
    changes = stacks.in_stacks(partial(_gain, alpha), views, Qs, Pis, mus)
    return cycles.checked(scaled, changes, Qs, alpha)


def _decrease(loop: LocalLoop, alpha: float, Q: Array, Pi: Array, mu: Array) -> Array:
    A, B = stacked_pair(loop, alpha)
    return storage(Q, Pi, loop.Bf, alpha) + mu * (B @ B.T) - A @ Q @ A.T


def _gain(alpha: float, loop: LocalLoop, Q: Array, Pi: Array, mu: Array) -> Array:
    A, B = stacked_pair(loop, alpha)
    return mu * B.mT @ stacks.solve(storage(Q, Pi, loop.Bf, alpha) + mu * (B @ B.mT), A)
