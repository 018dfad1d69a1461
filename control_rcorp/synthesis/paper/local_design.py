"""The local design: each gain from an LMI of its own, the paper's Corollary 1.

`printed` has it as in the paper. Here it has a rate, and each agent is transformed first.
Theorem 3, from which it follows, is the same test for a given gain.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from control_rcorp.claims.tracking import explaining
from control_rcorp.errors import InfeasibleError, NotApplicableError
from control_rcorp.network.conditions import solvable
from control_rcorp.network.network import Network
from control_rcorp.network.problem import Problem
from control_rcorp.numerics.lmi import SemidefiniteProgram
from control_rcorp.numerics.local_loop import LocalLoop
from control_rcorp.numerics.solvers import Solver
from control_rcorp.numerics.stacks import block, fingerprint, groups, inverse, spread
from control_rcorp.proofs.certificate import Certificate
from control_rcorp.proofs.local import (
    TOLERANCE,
    Bounds,
    LocalProof,
    first_inequality,
)
from control_rcorp.proofs.structured import StructuredProof
from control_rcorp.regulator import Regulator, designed
from control_rcorp.support import arguments
from control_rcorp.support.display import agent_list
from control_rcorp.support.types import Array, PerAgent
from control_rcorp.support.workers import Workers
from control_rcorp.synthesis.paper.rate_search import SLOWEST, FeasiblePoint, meet
from control_rcorp.synthesis.paper.transforms import FeedbackTransform, from_small_gain
from control_rcorp.synthesis.specification import RateSpecification

RATE_SHARE = 0.8  # r caps the rate so low that a third of it would barely move
STRICT = TOLERANCE  # the margin of the strict inequalities, once P is about I
REFINEMENTS = 4  # the most solves for a verdict on Theorem 3, as the fastest gains need


@explaining
def design_local(
    network: Network, *, r: PerAgent[float] = None, solver: str | None = None, progress: bool = True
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

    See Also
    --------
    design, local_lmi

    References
    ----------
    K. M. Gül and S. B. Sarsılmaz, "Robust Cooperative Output Regulation of Discrete-Time
    Heterogeneous Multi-Agent Systems", Theorem 3 and Corollary 1.

    Examples
    --------
    >>> rc.design_local(rc.paper.example_6().network, r=0.92).spectral_radius < 0.97
    True
    """
    chosen = Solver.checked(solver)
    workers = Workers.checked(None, progress)
    problem = solvable(network)
    bounds = local_bounds(problem, r)
    families = groups(
        (fingerprint(*problem.agents[i].loop()), bound) for i, bound in enumerate(bounds)
    )

    def design_one(twins: list[int]) -> FeedbackTransform:
        return _design_agent(problem, twins[0], bounds[twins[0]], chosen)

    results = workers.map(design_one, families, list(map(len, families)), "Local LMIs")
    by_agent = spread(families, results)
    gains, factors, _ = zip(*(by_agent[i] for i in range(len(network))), strict=True)
    proofs = StructuredProof.find_all(problem, gains, factors)
    if proofs is None:
        raise chosen.failure()
    return designed(network, gains, "local", Certificate(proofs))


def local_bounds(problem: Problem, r: object) -> list[Bounds]:
    """Return each agent's bounds and r, or raise where the corollary does not apply."""
    if direct := [i for i, plant in enumerate(problem.design_plants) if plant.D.any()]:
        raise NotApplicableError(
            f"The local LMI needs D = 0, but D is not zero for {agent_list(direct)}. Use design or "
            "design_global, which allow feedthrough."
        )
    least = Bounds.of(problem.topology)
    lasting = any(agent.lasting for agent in problem.agents)
    if lasting and least.hopeless:
        raise NotApplicableError(
            f"This graph needs r ≥ {least.r:.6g}, and the local LMI is infeasible for every "
            "r ≥ 1. Use design or design_small_gain, which take any graph."
        )
    bounds = []
    for i, given in enumerate(problem.lookup.per_agent(r, "r")):
        bounds.append(least if given is None else least._replace(r=arguments.number(given, "r")))
        if not least.allows(bounds[i].r) or (lasting and bounds[i].hopeless):
            raise NotApplicableError(
                f"r is {bounds[i].r:g} for agent {i}, but on this graph it must be at least "
                f"{least.r:.9g} and below 1. Leave r out for the smallest."
            )
    return bounds


def _design_agent(problem: Problem, i: int, bounds: Bounds, solver: Solver) -> FeedbackTransform:
    """Return agent i's gain, with the factor of its P."""
    loop = problem.agents[i].loop()
    solver.require_room([sum(loop.B.shape), sum(loop.C.shape)])

    def starts(alpha: float) -> list[list[FeedbackTransform]]:
        return [from_small_gain(problem, [i], np.inf, alpha)]

    solve = partial(_solve, i, loop, bounds, solver)
    try:
        return meet(RateSpecification(), solve, starts, RATE_SHARE).transforms[0]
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


def _solve_corollary_1(
    loop: LocalLoop, bounds: Bounds, solver: Solver, alpha: float
) -> tuple[Array, Array]:
    """Return the solver's P and Y. For a loop without inputs, this is Theorem 3."""
    n, m = loop.B.shape
    C = loop.C
    program = SemidefiniteProgram()
    P = program.symmetric(n)
    Y = program.matrix(m, n)
    Theta = program.symmetric(m)
    if m:
        program.require(lambda P, Y, Theta: block([[Theta, Y], [Y.mT, P]]), P, Y, Theta, margin=0)
    program.require(partial(_corollary_1, loop, bounds.r, alpha), P, Y, Theta, margin=STRICT)
    program.require(lambda P: P, P, margin=STRICT)
    if bounds.high:
        slack = 0.1 * TOLERANCE
        program.require(lambda P: C @ P @ C.T, P, margin=bounds.low * (1 - slack))
        program.require(lambda P: -C @ P @ C.T, P, margin=-bounds.high * (1 + slack))
    x = solver.solve(program)
    return P.at(x), Y.at(x)


def _solve(
    i: int,
    loop: LocalLoop,
    bounds: Bounds,
    solver: Solver,
    alpha: float,
    transforms: list[FeedbackTransform],
) -> FeasiblePoint:
    alpha = min(alpha, SLOWEST)
    units = np.ones(len(loop.C))
    transform = _sized(transforms[0], loop, bounds)
    transform = transform.with_unit_inputs(loop.transformed(*transform, units))
    P, Y = _solve_corollary_1(loop.transformed(*transform, units), bounds, solver, alpha)
    moved = transform.moved(-Y @ inverse(P), P)
    proof = LocalProof.find(i, loop.closed(moved.K), moved.L, bounds, alpha)
    if proof is None:
        raise solver.failure()
    return FeasiblePoint([moved], [proof])


def theorem_3_proof(
    i: int, loop: LocalLoop, guesses: Sequence[FeedbackTransform], bounds: Bounds, solver: Solver
) -> LocalProof:
    """Find Theorem 3's P for the gain of some fixed transforms, or raise `InfeasibleError`."""
    closed = loop.closed(guesses[0].K)
    if proof := LocalProof.find(i, closed, guesses[0].L, bounds, 1.0):
        return proof
    solver.require_room([sum(loop.C.shape)])
    transform = _sized(guesses[-1], loop, bounds)
    for _ in range(REFINEMENTS):  # an answer too rough to pass still makes a better transform
        view = loop.transformed(*transform, np.ones(len(loop.C)))
        sizes, directions = np.linalg.eigh(_solve_corollary_1(view, bounds, solver, 1)[0])
        transform = transform._replace(
            L=transform.L @ directions * np.sqrt(np.maximum(abs(sizes), STRICT))
        )
        if proof := LocalProof.find(i, closed, transform.L, bounds, 1.0):
            return proof
    raise solver.failure()


def _sized(transform: FeedbackTransform, loop: LocalLoop, bounds: Bounds) -> FeedbackTransform:
    """Scale a transform so that P = I about meets the bounds on C P Cᵀ."""
    size = np.linalg.norm(loop.closed(transform.K).C @ transform.L, 2) if transform.L.size else 0
    return transform._replace(L=transform.L * np.sqrt(bounds.high or 0.1) / (size or 1))
