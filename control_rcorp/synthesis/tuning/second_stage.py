"""Stage 2: every entry of the gains, by sequential quadratic programming with exact gradients.

The objective's level is one more variable. The search goes in rounds, and each takes its scaling,
its horizon and its frequencies afresh from the loop that the last one reached.
"""

from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from control_rcorp.claims.local_model import HORIZON, LocalModel, Neighbourhood, coordinates_about
from control_rcorp.claims.scenarios import NOMINAL, Measurements
from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.loop.coordinates import GainPort
from control_rcorp.loop.interconnection import Interconnection
from control_rcorp.numerics.rows import Rows, joined
from control_rcorp.numerics.sqp import NEAR, Program
from control_rcorp.support.types import Advance, Array
from control_rcorp.synthesis.tuning.task import EXCESS_RANGE, HARD, LENIENT, RESOLUTION, Task, Trial

MOST_ENTRIES = 800  # of the gains, whose square each step costs
MOST_VALUES = 2e6  # of the states in a response
STEPS = 20  # in a round
WORK = 6e9  # for all steps, each taken as one simulation and one product of state matrices
SETTLED = 0.15  # after a round that moves the level less, the rows follow their goals more closely
SHARPEST = 4
STEADY = 0.05  # the fall of the level or of a hard miss, in one round of two, that earns overtime
SET_UP = 3  # steps that take as long as the start of a round
FARTHEST = 0.5  # that the level may move before the horizon no longer suits it
SLOPE = 5  # that a row has at most, as a rule, in variables of unit size
DEEP = 1.4  # a row that is further inside than this is steeper too
MOST_DIFFERENCES = 4000  # loops that are measured for goals without gradients


class Effort(NamedTuple):
    """The starts of the second stage, and the steps from each."""

    starts: int
    steps: int
    overtime: int = 6  # times as many steps, at most, while the level falls steadily


class Tuning(NamedTuple):
    """A loop with its trial, and its point if it is one of the family."""

    loop: ClosedLoop
    trial: Trial
    point: Array | None = None


def best_of(task: Task, *results: Tuning) -> Tuning:
    """Return the result that ranks first."""
    return min(results, key=lambda result: task.rank(result.trial))


def can_free_entries(interconnection: Interconnection, samples: float) -> bool:
    """Tell whether a network is small enough, and its response short enough."""
    agents = interconnection.problem.agents
    states = interconnection.orders.sum()
    if not 2 <= samples <= MOST_VALUES / HORIZON / states:
        return False
    if interconnection.interaction:
        return True  # the family knows nothing of the coupling, so there is no other way
    entries = sum(agent.controls * (agent.order - agent.past) for agent in agents)
    entries += sum(group.observer.L.size for group in interconnection.groups if group.observer)
    return bool(interconnection.dense and entries <= MOST_ENTRIES)


class Round:
    """The task as rows, in variables about one loop."""

    def __init__(
        self,
        task: Task,
        origin: Measurements,
        ports: Sequence[GainPort],
        samples: float,
        sharpness: float,
    ) -> None:
        self.task = task
        self.samples = samples
        self.coordinates = coordinates_about(origin[NOMINAL], ports, samples, task.on_loads)
        self.active = np.flatnonzero(task.allowances < np.inf)
        self.requirements = [*task.objective, *(task.requirements[k] for k in self.active)]
        scenarios = {NOMINAL, *(X.scenario._replace(lossy=False) for X in self.requirements)}
        self.near = {
            X: Neighbourhood(self.coordinates, X, origin[X], samples, sharpness) for X in scenarios
        }
        self.sizes: list[int] = []
        self._last: dict[int, tuple[Array, Rows]] = {}

    @property
    def differences(self) -> int:
        """How many loops were measured for goals without gradients."""
        return sum(near.measured for near in self.near.values())

    def rows(self, x: Array) -> Rows | None:
        """Return the rows at a point, which ends with the level, or None if it is unstable."""
        models = {scenario: LocalModel(near, x[:-1]) for scenario, near in self.near.items()}
        if not all(model.loop().damping().values.max() < 0 for model in models.values()):
            return None
        parts = []
        for k, requirement in enumerate(self.requirements):
            at, rows = self._last.get(k, (np.inf, None))
            # Rows that were far inside cannot have come near zero in a short step.
            if rows is None or max(rows.values.max(), -DEEP) + SLOPE * abs(x - at).max() > -NEAR:
                rows = requirement.rows(models[requirement.scenario._replace(lossy=False)], x[-1])
                self._last[k] = x, rows
            parts.append(rows)
        self.sizes = [part.values.size for part in parts]
        rows = joined(parts)
        return rows if np.isfinite(rows.values).all() else None

    def program(self, size: int) -> Program:
        """Return the program, once `rows` has shown how many each requirement has."""
        cost = np.zeros(size)
        cost[-1] = bool(self.task.objective) and self.task.enough < np.inf
        groups = np.repeat(np.arange(len(self.sizes)), self.sizes)
        return Program(self.rows, cost, groups, np.array([X.price for X in self.requirements]))

    def trial(self, x: Array, rows: Rows) -> Trial:
        """Return what the rows show. A level that the objective misses is made to look worse."""
        largest = np.maximum.reduceat(rows.values, np.cumsum(self.sizes) - self.sizes)
        of_objective, others = np.split(largest, [len(self.task.objective)])
        excesses = np.full(len(self.task.requirements), -np.inf)
        excesses[self.active] = others
        level = x[-1] + HARD * of_objective.max(initial=0)
        return Trial(level, np.clip(excesses, *EXCESS_RANGE), self.samples)


def _allowed(effort: Effort, levels: Sequence[float], misses: Sequence[float]) -> int:
    """Return the steps that a search may take, given its level and hard miss after each round."""
    steady = (-np.diff([levels[-3:], misses[-3:]]) > STEADY).any()
    return effort.steps * (effort.overtime if steady else 1)


def with_free_entries(
    task: Task, start: Tuning, ports: Sequence[GainPort], effort: Effort, advance: Advance
) -> Tuning:
    """Return the best gains found from a start.

    Long steps along a sharply curved bound, such as one on poles, can end just outside it.
    Without the objective the steps are short, and restore feasibility. They count as overtime.
    """
    found = _search(task, start, ports, effort, advance)
    if task.is_acceptable(found.trial) or not task.objective or effort.overtime == 1:
        return found
    one_round = effort._replace(steps=STEPS, overtime=1)
    restored = _search(task._replace(enough=np.inf), found, ports, one_round, advance)
    return best_of(task, found, restored)


def _search(
    task: Task, start: Tuning, ports: Sequence[GainPort], effort: Effort, advance: Advance
) -> Tuning:
    origin = Measurements(start.loop, task.setup._replace(rough=True))
    best = None
    levels = [start.trial.level]
    merits = [np.inf]
    sharpness = 1.0
    misses = [0.0]
    taken = 0
    differences = 0
    states = start.loop.interconnection.orders.sum()
    loaded = any(X.goal.is_of_loads for X in (*task.objective, *task.requirements))
    responses = start.loop.interconnection.controls.sum() if loaded else 1
    affordable = WORK / responses / states**2 / (states + HORIZON * start.trial.samples)
    while (
        taken < min(affordable, _allowed(effort, levels, misses)) and differences < MOST_DIFFERENCES
    ):
        samples = task.settling_samples(origin)
        if not can_free_entries(origin.loop.interconnection, samples):
            break
        current = Round(task, origin, ports, samples, sharpness)
        x = np.append(np.zeros(len(current.coordinates)), levels[-1])
        rows = current.rows(x)
        if rows is None:
            break
        best = best or Tuning(origin.loop, current.trial(x, rows))
        earlier = best
        program = current.program(len(x))
        point = None
        taken += SET_UP
        for x, rows in islice(program.iterates(x, rows), STEPS):  # noqa: B020
            advance(1)
            taken += 1
            trial = current.trial(x, rows)
            if task.rank(trial) < task.rank(best.trial):
                best = best._replace(trial=trial)
                point = x
            if (
                task.is_done(best.trial)
                or abs(x[-1] - levels[-1]) > FARTHEST
                or differences + current.differences > MOST_DIFFERENCES
            ):
                break
        if point is not None:
            best = best._replace(loop=current.coordinates.loop(point[:-1]))
            origin = Measurements(best.loop, origin.setup)
            if not task.settling_samples(origin) <= current.near[NOMINAL].horizon:
                return earlier  # a slow mode leaves the band after the rows have ended
        if point is not x:
            origin = Measurements(current.coordinates.loop(x[:-1]), origin.setup)
        differences += current.differences
        levels.append(x[-1])
        merits.append(x[-1] + np.minimum(program.prices, LENIENT) @ program.violations(rows.values))
        misses.append(float(best.trial.excesses[task.prices == HARD].max(initial=0)))
        gained = task.rank(earlier.trial) - task.rank(best.trial)
        stalled = max(abs(merits[-1] - merits[-2]), gained) < RESOLUTION
        if stalled or task.is_done(best.trial):
            break
        if abs(levels[-1] - levels[-2]) < SETTLED:
            sharpness = min(2 * sharpness, SHARPEST)
    return best or start
