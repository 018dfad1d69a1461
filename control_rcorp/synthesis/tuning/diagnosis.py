"""The refusal: the best values found, and what limits them.

A cause is named only if a search without it did clearly better.
"""

from collections.abc import Iterator
from typing import Protocol

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from control_rcorp.claims.scenarios import NOMINAL, Measurements
from control_rcorp.errors import InfeasibleError
from control_rcorp.goals.goal import Goal
from control_rcorp.goals.law_goals import LawGoals
from control_rcorp.goals.specification import Specification
from control_rcorp.model.plant import Plant
from control_rcorp.model.topology import Topology
from control_rcorp.network import slowness
from control_rcorp.network.problem import Problem
from control_rcorp.support.display import point
from control_rcorp.synthesis.tuning.request import Request
from control_rcorp.synthesis.tuning.second_stage import Tuning
from control_rcorp.synthesis.tuning.task import HARD, LENIENT, NEAR_LIMIT, Task

HELPS = np.log(0.9)  # on the best time; a smaller gain could be the search's own luck


class Searcher(Protocol):
    """What a diagnosis needs of the tuner."""

    request: Request
    specification: Specification

    def optimised(self, task: Task, start: Tuning) -> Tuning:
        """Search on from a start."""

    def settles_by(self, problem: Problem, level: float) -> bool:
        """Tell whether another problem has gains that meet the goals, and settle by a level."""


def refusal(
    tuner: Searcher, task: Task, nearest: Tuning, forced: Tuning | None = None
) -> InfeasibleError:
    """Return the error for a task whose hard requirements, or whose settling time, were missed.

    The `forced` gains aimed at the settling time, at the cost of any default requirement.
    """
    problem = nearest.loop.problem
    exact = Measurements(nearest.loop, task.setup)
    pairs = list(zip(task.requirements, nearest.trial.excesses, strict=True))
    missed = [X for X, excess in pairs if excess > 0 and X.price == HARD]
    speed_goal = tuner.specification.speed_goal
    scenarios = [X.scenario for X in task.objective if isinstance(X.goal, type(speed_goal))]

    def value_of(measured: Measurements) -> str:
        values = [speed_goal.value_in(measured[X]) for X in scenarios or [NOMINAL]]
        return speed_goal.value_text(np.max(values), problem)

    found = f"The best {speed_goal.noun} found is {value_of(exact)}."
    trial = forced and task.judge(forced.loop)
    if forced and trial and task.passes(trial) and trial.level < nearest.trial.level + HELPS:
        other = Measurements(forced.loop, task.setup)
        found += f" It is {value_of(other)} where the default requirements give way."
    enough = nearest.trial.level + HELPS
    nominal = speed_goal.excess(exact[NOMINAL], -HELPS)
    if missed:
        texts = (f"{X.goal.shortfall(exact[X.scenario])} {X.scenario}".strip() for X in missed)
        found = (
            f"The nearest gain has a {speed_goal.noun} of {value_of(exact)}, and "
            f"still breaks a bound: {'; '.join(dict.fromkeys(texts))}."
        )
        enough = nominal = np.inf
    if not tuner.request.explains:
        return InfeasibleError(found)
    near = {
        X.goal: X.scenario for X, excess in pairs if excess > -NEAR_LIMIT and X.price >= LENIENT
    }
    causes = [
        goal.as_cause(exact[scenario])
        for goal, scenario in near.items()
        if _helps(tuner, task._replace(enough=enough), nearest, goal)
    ]
    causes += [text for easier, text in _easier(problem) if tuner.settles_by(easier, nominal)]
    why = "No single cause was found whose removal helps."
    if causes:
        why = "What limits it:" + "".join(f"\n- {cause}" for cause in causes)
    return InfeasibleError(f"No gain was found for {tuner.specification}. {found} {why}")


def _helps(tuner: Searcher, task: Task, start: Tuning, goal: Goal) -> bool:
    """Search on without one goal, for gains that break it, keep the others and are good enough."""
    dropped = np.array([requirement.goal is goal for requirement in task.requirements])
    without = task.allowing(np.where(dropped, np.inf, task.allowances))
    found = tuner.optimised(without, start)
    if not (without.passes(found.trial) and found.trial.level <= task.enough):
        return False
    judged = task.judge(found.loop)
    return judged is not None and bool((judged.excesses[dropped] > 0).any())


def _easier(problem: Problem) -> Iterator[tuple[Problem, str]]:
    """Yield the problem without each thing that may slow it, and what to say of that."""
    if zeros := [zero for zero in slowness.zeros(problem) if abs(zero.value) >= 1]:
        i = zeros[0].agent
        zero = zeros[0].value
        agents = []
        for agent in problem.agents:
            plant = _without_zero(agent.plant)
            seen = problem.law.regulated(plant)
            late = seen.delayed(agent.delay)
            agents.append(agent._replace(plant=plant, regulated=seen, design_plant=late))
        text = (
            f"A zero: agent {i} has one at z = {point(zero)}, so its output first moves the wrong "
            "way. Change its inputs or outputs."
        )
        yield problem.changed(agents), text
    of_law = problem.law.part(LawGoals)(problem)
    yield from of_law.easier()
    reception = problem.reception
    if reception.delays.any():
        prompt = reception._replace(delays=0 * reception.delays)
        text = "The delay of the links. Declare a shorter one, and count later messages as lost."
        yield problem.undelayed().changed(reception=prompt), text
    hops = problem.topology.graph.hops()
    if hops > 1:
        pinned = Topology(sp.csr_array((len(problem),) * 2), np.ones(len(problem)))
        yield problem.on_only(pinned), of_law.graph_as_cause(hops)


def _without_zero(plant: Plant) -> Plant:
    """Return the plant with outputs that lack its slowest unstable zero, at the same steady gain.

    At a zero z with the left null vector [w; η], ηᵀy = -wᵀ(x⁺ - zx). Put (z - 1)wᵀx there.
    """
    A, B, C, D = plant[:4]
    if len(C) != B.shape[1]:
        return plant
    pencil = np.block([[A, B], [C, D]])
    n = len(A)
    values, vectors = scipy.linalg.eig(pencil.T, np.diag(np.arange(len(pencil)) < n) * 1.0)
    distances = np.where(np.isfinite(values) & (np.abs(values) >= 1), np.abs(values - 1), np.inf)
    if np.isinf(distances[k := distances.argmin()]):
        return plant
    w = vectors[:n, k]
    eta = vectors[n:, k]
    along = eta.conj() / np.vdot(eta, eta)
    C = C + np.outer(along, (values[k] - 1) * w - eta @ C).real
    return plant._replace(C=C, D=D - np.outer(along, eta @ D).real)
