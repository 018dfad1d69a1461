"""The robust design's two forms: agent by agent, and one component at a time where that fails."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

from control_rcorp.errors import InfeasibleError, SizeError, SolverError
from control_rcorp.lmi import slack
from control_rcorp.lmi.cycles import FALLBACK_BYTES, Cycles
from control_rcorp.lmi.frames import Frame, careful_frames
from control_rcorp.lmi.rate_search import Point, meet
from control_rcorp.model.problem import Problem
from control_rcorp.model.topology import Component
from control_rcorp.numerics import stacks
from control_rcorp.numerics.solvers import Solver
from control_rcorp.proofs.proof import Proof
from control_rcorp.proofs.robust import Hull
from control_rcorp.small_gain.goal import Goal
from control_rcorp.support.display import agent_list
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Array
from control_rcorp.support.workers import Workers, progress_bar

RATE_SHARE = 2 / 3  # the corners already guard against fragility
AMPLIFICATION = 10  # tried first, and given up where the corners do not allow it


class _Task(NamedTuple):
    alone: Problem  # of this agent only
    hull: Hull
    peaks: tuple[float, ...]  # to try in turn
    goal: Goal
    solver: Solver


def solve_hulls(
    problem: Problem, hulls: list[Hull], goal: Goal, solver: Solver, workers: Workers
) -> tuple[list[Array], list[Proof]]:
    """Return each agent's gain, and the proofs."""
    points = _agent_by_agent(problem, hulls, goal, solver, workers)

    gains: dict[int, Array] = {}
    proofs: list[Proof] = []
    with progress_bar("Global robust LMI", None, workers.progress) as advance:
        for component in problem.topology.components:
            own = {i: points[i] for i in component.agents}
            solved = {i: point for i, point in own.items() if isinstance(point, Point)}
            if len(solved) == len(own):
                gains.update({i: point.gains[0] for i, point in solved.items()})
                proofs += [point.proofs[0]._replace(agents=(i,)) for i, point in solved.items()]
            else:
                failures = {i: error for i, error in own.items() if isinstance(error, Exception)}
                limited = solver._replace(advance=advance, most_bytes=4 * FALLBACK_BYTES)
                point = _together(problem, component, hulls, goal, limited, failures)
                gains.update(zip(own, point.gains, strict=True))
                proofs += point.proofs
    return [gains[i] for i in range(len(problem))], proofs


def _agent_by_agent(
    problem: Problem, hulls: list[Hull], goal: Goal, solver: Solver, workers: Workers
) -> dict[int, Point | Exception]:
    peak = problem.topology.largest_peak(AMPLIFICATION)
    loop_peaks = problem.topology.loop_peaks().tolist()
    keys = ((loop_peaks[i], stacks.fingerprint(h.corners, *h.model)) for i, h in enumerate(hulls))
    families, tasks = stacks.groups(keys), []
    for i, *_ in families:
        solver.require_room(slack.orders(hulls[i]))
        peaks = tuple(sorted({peak, loop_peaks[i]}))
        tasks.append(_Task(problem.alone(i), hulls[i], peaks, goal, solver))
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
                partial(slack.solve_alone, task.hull, task.solver, gamma),
                starts,
                RATE_SHARE,
            )
        except (InfeasibleError, SolverError) as error:
            failure = error
    return failure


def _together(
    problem: Problem,
    component: Component,
    hulls: list[Hull],
    goal: Goal,
    solver: Solver,
    failures: Mapping[int, Exception],
) -> Point:
    """Go on to the global form, or say why that does not help."""
    first = next(iter(failures.values()))
    broken = [error for error in failures.values() if isinstance(error, SolverError)]
    outcome = "Outside cycles the global form is the same test"
    if component.is_cycle:
        try:
            cycles = Cycles(problem, [component], solver, lambda i, _, __: slack.orders(hulls[i]))
            own = [hulls[i] for i in cycles.agents]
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
