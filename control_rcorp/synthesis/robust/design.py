"""The robust design: one gain for every plant in an agent's polytope of models."""

from __future__ import annotations  # keeps ArrayLike short in help()

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from control_rcorp.claims.performance import Setup
from control_rcorp.claims.tracking import explaining
from control_rcorp.errors import InfeasibleError, NotApplicableError, SolverError
from control_rcorp.goals.goal import Goal
from control_rcorp.goals.provability import DEFAULT_AMPLIFICATION, SmallGain
from control_rcorp.goals.specification import Specification, read_goals
from control_rcorp.model.plant import Plant
from control_rcorp.model.systems import is_system
from control_rcorp.network.conditions import plant_failures, refuse, solvable
from control_rcorp.network.network import Network
from control_rcorp.network.problem import Problem
from control_rcorp.numerics import stacks
from control_rcorp.numerics.solvers import Solver
from control_rcorp.proofs.certificate import Certificate, proved_amplification
from control_rcorp.proofs.proof import Proof
from control_rcorp.proofs.robust import Polytope
from control_rcorp.regulator import Regulator, bare_regulator, designed
from control_rcorp.support.attempts import AttemptLog
from control_rcorp.support.display import agent_list
from control_rcorp.support.types import Array, PerAgent
from control_rcorp.support.workers import Workers
from control_rcorp.synthesis.lossy import stable_under_loss
from control_rcorp.synthesis.robust.polytope import RobustProblem
from control_rcorp.synthesis.robust.slack import Target
from control_rcorp.synthesis.small_gain import lqr
from control_rcorp.synthesis.small_gain.plant import design_by_stack
from control_rcorp.synthesis.small_gain.settings import MODEST_PEAK
from control_rcorp.synthesis.specification import RateSpecification, Result, weights_by_agent
from control_rcorp.synthesis.tuning.lqr_family import LqrFamily, read_weights
from control_rcorp.synthesis.tuning.request import Request
from control_rcorp.synthesis.tuning.tuner import tune

MOST_TUNINGS = 4  # each with tighter demands than the last, until the gains can be certified
# How the demands tighten after each failed proof. The cases are in benchmarks/robustness.py.
WEAKER = 0.7  # the factor on the weakest input gain, which `wide` vehicles need
LOWER = 0.6  # the factor on a peak's excess over 1, which `wide` tanks need
QUICKER = 1.5  # the factor on the rate of max_radius

Solution = tuple[list[Array], list[Proof], list[str]]


@explaining
def design_robust(
    network: Network,
    models: Sequence[Sequence[ct.StateSpace]] | Mapping[int, Sequence[ct.StateSpace]],
    *,
    minimize: Goal | None = None,
    subject_to: Sequence[Goal] = (),
    settling_time: float | None = None,
    input_limit: PerAgent[ArrayLike] = None,
    delay_margin: float | None = None,
    max_radius: float | None = None,
    Q: PerAgent[ArrayLike] = None,
    R: PerAgent[ArrayLike] = None,
    solver: str | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> Regulator:
    """Design gains that are certified for every plant in each agent's polytope of models.

    The polytope is the convex hull of the vertex models and the nominal plant. The certificate
    covers it for each agent independently, and for constant parameters. It is a polytope of the
    discrete matrices, so a range of a physical parameter may need vertices inside the range too.

    Stability is proved on the whole polytope, but the response and the delay are checked only in
    some scenarios: the nominal plants, and for each k every agent at its k-th vertex. An agent with
    fewer vertices is nominal there. So list corresponding vertices in the same order.

    Parameters
    ----------
    network : Network
        The problem, with the nominal plants.
    models : sequence or mapping
        ``models[i]`` lists the vertices of agent i, as `control.StateSpace` in the nominal basis.
        An agent that is left out, or has none, is certain.
    minimize, subject_to, settling_time, input_limit, delay_margin : optional
        As in `design`, and met in every scenario. The default margins of `design` hold for the
        nominal plants, or the summary says what was given up.
    max_radius : float, optional
        The radius to certify on the whole polytope. Without it, goals or weights, the rate
        1 - radius is two thirds of the best that can be certified, and 0.1 at most.
    Q, R : array_like or mapping, optional
        Weights as in `design`. The result is the nominal plant's LQR gain where that can be
        certified on the polytope, and else a certified gain near it, with a note. With goals, they
        say only how the plant's states and controls compare.
    solver : str, optional
        As in `design_global`.
    executor, progress : optional
        As in `design`.

    Returns
    -------
    Regulator
        Its `radius_bound` and `amplification_bound` hold on the whole polytope.

    Raises
    ------
    InfeasibleError
        If no gain was certified. For goals that cannot be met, the message gives the best settling
        time found in the slowest scenario, and what limits it.

    See Also
    --------
    design, robustness_margin, monte_carlo

    References
    ----------
    K. M. Gül and S. B. Sarsılmaz, "Robust Cooperative Output Regulation of Discrete-Time
    Heterogeneous Multi-Agent Systems", Theorem 1, by which a stable loop regulates.

    M. C. de Oliveira and R. E. Skelton, "On Stability Tests for Linear Systems", 15th IFAC World
    Congress, 2002, for slack variables and parameter-dependent Lyapunov functions.

    Examples
    --------
    >>> network = rc.Network([rc.agent(0.9, 1, 1)] * 2, rc.Graph.ring(2), rc.Exosystem.constant())
    >>> vertices = [rc.agent(0.9, gain, 1) for gain in (0.5, 2)]
    >>> rc.design_robust(network, [vertices, vertices]).is_stable
    True
    """
    spec = RateSpecification.checked(max_radius)
    chosen = Solver.checked(solver)
    workers = Workers.checked(executor, progress)
    problem = solvable(network)
    log = AttemptLog()
    short_forms = read_goals(problem, settling_time, input_limit, delay_margin)
    goals = Specification.read(problem, short_forms, minimize, subject_to)
    vertices = _vertices(problem, models)
    setup = Setup(
        vertices=_scenarios(problem, vertices), regulator=partial(bare_regulator, network, ())
    )

    def solve(spec: RateSpecification, _: float) -> Result:
        polytopes = RobustProblem(problem, _polytopes(problem, vertices), spec, chosen, workers)
        gains, proofs, notes = (
            _tuned(polytopes, setup, goals, Q, R, log) if goals else _weighted(polytopes, Q, R)
        )
        certificate = Certificate(proofs, amplification=proved_amplification(proofs, problem))
        return Result(list(gains), "robust", certificate, notes)

    result = solve(spec, np.inf) if goals else stable_under_loss(problem, solve, spec, np.inf, log)
    return designed(network, *result, attempts=log.attempts, goals=goals, vertices=setup.vertices)


def _vertices(problem: Problem, models: object) -> list[list[Plant]]:
    vertices = []
    for i, given in enumerate(problem.lookup.one_each(models, "models")):
        systems: Iterable[object] = [] if given is None else [given]
        if isinstance(given, Iterable) and not is_system(given):
            systems = given
        vertices.append(
            [problem.variant(i, s, f"Vertex {k} of agent {i}") for k, s in enumerate(systems)]
        )
    plants = [(i, plant) for i, of_agent in enumerate(vertices) for plant in of_agent]
    for i, plant in plants:
        agent = problem.agents[i]
        if agent.delay and stacks.fingerprint(*plant[2:4]) != stacks.fingerprint(*agent.plant[2:4]):
            raise NotApplicableError(
                f"The models of agent {i} differ in C or D. On links with a delay only A and B "
                "may vary, since the controller works its past outputs out from the model. Make "
                "the output a state, or check those models with closed_loop(agents)."
            )
    refuse(plant_failures(problem, plants), "A vertex model cannot be regulated.\n")
    return vertices


def _scenarios(problem: Problem, vertices: list[list[Plant]]) -> list[list[Plant]]:
    """Return the plants with every agent at its k-th vertex, or nominal if it has no such one."""
    pairs = list(zip(problem.plants, vertices, strict=True))
    count = max(map(len, vertices))
    return [
        [listed[k] if k < len(listed) else plant for plant, listed in pairs] for k in range(count)
    ]


def _polytopes(problem: Problem, vertices: list[list[Plant]]) -> list[Polytope]:
    polytopes = []
    for agent, of_agent in zip(problem.agents, vertices, strict=True):
        distinct = {
            stacks.fingerprint(*plant[:4]): problem.law.regulated(plant).delayed(agent.delay)
            for plant in [agent.plant, *of_agent]
        }
        polytopes.append(Polytope.of(list(distinct.values()), agent.model))
    return polytopes


def _weighted(polytopes: RobustProblem, Q: object, R: object) -> Solution:
    """Design for the weights of those agents that have any."""
    problem = polytopes.problem
    weights = weights_by_agent(polytopes.problem, Q, R)
    found = design_by_stack(lqr.stabilising_gains, problem, weights, Workers())
    targets = {i: Target(K, weights[i][1]) for i, K in found.items() if stacks.finite(K)}
    gains, proofs = polytopes.solve([targets.get(i) for i in range(len(problem))])
    moved = [i for i in weights if i not in targets or (gains[i] != targets[i].K).any()]
    note = (
        f"The LQR gain of Q and R could not be certified on the polytope for {agent_list(moved)}, "
        "so a gain near it took its place."
    )
    return gains, proofs, [note] if moved else []


def _tuned(
    polytopes: RobustProblem,
    setup: Setup,
    goals: Specification,
    Q: object,
    R: object,
    log: AttemptLog,
) -> Solution:
    """Tune on the scenarios, and certify those gains on the polytope.

    Agents may be at different vertices, so each must keep its H∞ norm at each of them. The proof
    needs the vertices to behave alike, as they do under strong feedback on the plant. So after a
    failure, it keeps to LQR gains, and asks for lower norms, under weaker inputs too.
    """
    problem = polytopes.problem
    peaks = polytopes.problem.topology.loop_peaks()
    weights, notes = read_weights(problem, Q, R)
    family = partial(LqrFamily, weights, goals)
    request = Request(
        goals, family, polytopes.workers, log, setup, polytopes.spec.limit, DEFAULT_AMPLIFICATION
    )
    for failures in range(MOST_TUNINGS):
        if np.isfinite(peaks).any():
            input_gains = tuple(WEAKER**k for k in range(failures + 1))
            request = request._replace(
                conditions=(SmallGain(peaks, 1, input_gains, at_vertices=True),)
            )
        tuned = tune(problem, request)
        gains = tuned.loop.gains
        try:
            _, proofs = polytopes.solve([Target(K, np.eye(len(K))) for K in gains], exact=True)
        except (InfeasibleError, SolverError) as error:
            failure = error
            log.add("proof on the hull", range(len(problem)), False, "the gains have none")
            peaks = 1 + LOWER * (np.minimum(peaks, MODEST_PEAK) - 1)
            request = request._replace(
                family=partial(family, free=False), max_radius=request.max_radius**QUICKER
            )
        else:
            return gains, proofs, tuned.notes + notes
    if isinstance(failure, SolverError):
        raise failure
    checked = tuned.checked
    samples = max(checked[X].start.samples for X in checked.scenarios if not X.is_of_links)
    raise InfeasibleError(
        f"No certified gain was found for {goals}. The last one has a settling time of "
        f"{problem.duration(samples)} at the vertices. What limits it is the proof for the plants "
        "between them: narrow the models, or ask for a longer settling_time."
    )
