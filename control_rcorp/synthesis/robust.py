"""The robust design: agent by agent first, and one component at a time where that fails."""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple

import control as ct
import numpy as np

from control_rcorp.errors import InfeasibleError, SizeError, SolverError
from control_rcorp.lmi import slack
from control_rcorp.lmi.cycles import FALLBACK_BYTES, Cycles
from control_rcorp.lmi.frames import Frame, careful_frames
from control_rcorp.lmi.rate_search import Point, meet
from control_rcorp.model.conditions import plant_failures, refuse, require_conditions
from control_rcorp.model.graph import Component
from control_rcorp.model.network import Network
from control_rcorp.numerics import perron, stacks
from control_rcorp.numerics.local_loop import LocalLoop
from control_rcorp.numerics.solvers import Solver
from control_rcorp.proofs.certificate import Certificate, Proof
from control_rcorp.regulator import Regulator
from control_rcorp.small_gain.goal import Goal
from control_rcorp.support import arguments
from control_rcorp.support.display import agent_list
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Array
from control_rcorp.support.workers import Workers, progress_bar

RATE_SHARE = 2 / 3  # the corners already guard against fragility
AMPLIFICATION = 10  # tried first, and given up where the corners do not allow it


class _Task(NamedTuple):
    alone: Network  # of this agent only
    corners: list[LocalLoop]
    peaks: tuple[float, ...]  # to try in turn
    goal: Goal
    solver: Solver


@guarded
def design_robust(
    network: Network,
    models: Sequence[Sequence[ct.StateSpace]] | Mapping[int, Sequence[ct.StateSpace]],
    *,
    max_radius: float | None = None,
    solver: str | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> Regulator:
    """Design gains that are certified for every plant between each agent's corner models.

    The certificate covers the convex hull of the corners and the nominal plant, for each agent
    independently, and for constant parameters. The hull is of the discrete matrices, so a range
    of a physical parameter may need corners inside the range too.

    Parameters
    ----------
    network : Network
        The problem, with the nominal plants.
    models : sequence or mapping
        ``models[i]`` lists the corners of agent i, as `control.StateSpace` in the nominal basis.
        An agent that is left out, or has none, is certain.
    max_radius : float, optional
        The radius to certify on the whole hull. By default the rate is two thirds of the best.
    solver : str, optional
        As in `design_global`.
    executor, progress : optional
        As in `design`.

    Returns
    -------
    Regulator
        Its `radius_bound` and `amplification_bound` hold on the whole hull.

    Examples
    --------
    >>> network = rc.Network([rc.agent(0.9, 1, 1)] * 2, rc.Graph.ring(2), rc.Exosystem.constant())
    >>> corners = [rc.agent(0.9, gain, 1) for gain in (0.5, 2)]
    >>> rc.design_robust(network, [corners, corners]).is_stable
    True
    """
    goal, chosen = Goal.checked(max_radius), Solver.checked(solver)
    workers = Workers.checked(executor, progress)
    require_conditions(network)
    corners = _corners(network, models)
    points = _agent_by_agent(network, corners, goal, chosen, workers)

    gains: dict[int, Array] = {}
    proofs: list[Proof] = []
    with progress_bar("Global robust LMI", None, workers.progress) as advance:
        for component in network.graph._components:
            own = {i: points[i] for i in component.agents}
            solved = {i: point for i, point in own.items() if isinstance(point, Point)}
            if len(solved) == len(own):
                gains.update({i: point.gains[0] for i, point in solved.items()})
                proofs += [point.proofs[0]._replace(agents=(i,)) for i, point in solved.items()]
            else:
                failures = {i: error for i, error in own.items() if isinstance(error, Exception)}
                limited = chosen._replace(advance=advance, most_bytes=4 * FALLBACK_BYTES)
                point = _together(network, component, corners, goal, limited, failures)
                gains.update(zip(own, point.gains, strict=True))
                proofs += point.proofs
    peaks = np.full(len(network), np.inf)
    for proof in proofs:
        peaks[proof.agents[0]] = proof.peak or np.inf
    bound = network.graph._amplification(peaks) if np.isfinite(peaks).all() else None
    return Regulator._designed(
        network,
        [gains[i] for i in range(len(network))],
        "robust",
        Certificate(proofs, amplification=bound),
        ["These bounds hold for every plant in the hull of the corners."],
    )


def _corners(network: Network, models: Any) -> list[list[LocalLoop]]:
    corners, plants = [], []
    for i, given in enumerate(arguments.one_each(models, "models", len(network))):
        single = isinstance(given, ct.InputOutputSystem) or not isinstance(given, Iterable)
        systems = [] if given is None else [given] if single else given
        own = [network._variant(i, s, f"Corner {k} of agent {i}") for k, s in enumerate(systems)]
        distinct = {stacks.fingerprint(*plant[:4]): plant for plant in [network._plants[i], *own]}
        corners.append([network._loop(i, plant) for plant in distinct.values()])
        plants += [(i, plant) for plant in own]
    refuse(plant_failures(network, plants), "A corner model cannot be regulated.\n")
    return corners


def _agent_by_agent(
    network: Network, corners: list[list[LocalLoop]], goal: Goal, solver: Solver, workers: Workers
) -> dict[int, Point | Exception]:
    peak = network.graph.peak_gain(AMPLIFICATION)
    components = network.graph._components
    loop_peaks = {i: perron.loop_peak(c.root) for c in components for i in c.agents}
    keys = (
        (loop_peaks[i], *(stacks.fingerprint(*loop) for loop in own))
        for i, own in enumerate(corners)
    )
    families, tasks = stacks.groups(keys), []
    for i, *_ in families:
        solver.require_room(slack.orders(corners[i]))
        peaks = tuple(sorted({peak, loop_peaks[i]}))
        tasks.append(_Task(network._alone(i), corners[i], peaks, goal, solver))
    size = min(8, 1 + len(tasks) // 64)
    chunks = [tasks[first : first + size] for first in range(0, len(tasks), size)]
    results = workers.map(_design_chunk, chunks, list(map(len, chunks)), "Designing agents")
    points = [point for chunk in results for point in chunk]
    return {i: point for twins, point in zip(families, points, strict=True) for i in twins}


@guarded
def _design_chunk(tasks: list[_Task]) -> list[Point | Exception]:
    return [_design_alone(task) for task in tasks]


def _design_alone(task: _Task) -> Point | Exception:
    failure: Exception = InfeasibleError()
    for gamma in task.peaks:

        def starts(alpha: float, gamma: float = gamma) -> list[list[Frame]]:
            return [careful_frames(task.alone, [0], gamma, alpha)]

        try:
            return meet(
                task.goal,
                partial(slack.solve_alone, task.corners, task.solver, gamma),
                starts,
                RATE_SHARE,
            )
        except (InfeasibleError, SolverError) as error:
            failure = error
    return failure


def _together(
    network: Network,
    component: Component,
    corners: list[list[LocalLoop]],
    goal: Goal,
    solver: Solver,
    failures: Mapping[int, Exception],
) -> Point:
    """Go on to the global form, or say why that does not help."""
    first = next(iter(failures.values()))
    broken = [error for error in failures.values() if isinstance(error, SolverError)]
    outcome = "Outside cycles the global form is the same test"
    if component.M.nnz:
        try:
            cycles = Cycles(network, [component], solver, lambda i, _, __: slack.orders(corners[i]))
            own = [corners[i] for i in cycles.agents]
            return meet(goal, partial(slack.solve_together, cycles, own), cycles.starts, RATE_SHARE)
        except InfeasibleError as error:
            outcome, broken = f"In the global form, {error}", []
        except SizeError:
            outcome = f"The global form is too large for these {len(component.agents):,} agents"
    if broken:
        raise broken[0]
    raise InfeasibleError(
        f"No robust gain was found for {goal}. The agent-wise test failed for "
        f"{agent_list(failures)}: {first}. {outcome}. The tests are only sufficient: narrow the "
        "corners, pin more agents, or relax max_radius."
    )
