"""The optimisation problem, of which the two stages know nothing but the numbers.

    minimise  level + Σ price · max(0, excess)

The level is the objective's worst over the scenarios. docs/tuner.md has the prices.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from control_rcorp.claims.local_model import LocalModel
from control_rcorp.claims.performance import Setup
from control_rcorp.claims.scenarios import NOMINAL, DesignScenario, Measurements
from control_rcorp.goals.goal import Goal
from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.numerics.rows import Rows
from control_rcorp.support.types import Array

HARD = 100.0  # the price of a goal that is met or refused
LENIENT = 3.0  # up to this price a requirement is traded freely
LEAST_MISS = 0.02  # that any miss counts as, when trials are ranked
REFUSAL = 1e6  # puts every trial that keeps the hard requirements before any that does not
RESOLUTION = 0.01  # of a level or an excess: the least progress, and the margin of a correction
NEAR_LIMIT = 0.1  # an excess within this of zero is a near miss, or may limit the objective
EXCESS_RANGE = (-3, 10)  # past these ends an excess tells a search nothing more


class Requirement(NamedTuple):
    """A goal in one scenario. One without a limit must keep to the objective's level."""

    goal: Goal
    scenario: DesignScenario
    price: float
    allowance: float = 0  # by which it may pass its limit; with infinity it is only checked

    def level(self, of_objective: float) -> float:
        """Return the level that the goal must keep to."""
        return self.allowance + (of_objective if self.goal.limit is None else self.goal.limit_level)

    def rows(self, model: LocalModel, of_objective: float) -> Rows:
        """Return the goal's rows. Their last gradient is by the objective's level."""
        rows = self.goal.rows(model, self.level(of_objective))
        if self.goal.limit is None:
            return rows
        without_level = np.append(np.ones(len(model.x)), 0)
        return Rows(rows.values, lambda which: rows.gradients(which) * without_level)


class Trial(NamedTuple):
    """What some gains reach."""

    level: float
    excesses: Array  # for each requirement
    samples: float  # see `Task.settling_samples`
    values: Mapping[int, float] = {}  # of the requirements that go by the level, by their place


class Task(NamedTuple):
    """One problem. Without an objective, any gains that meet the requirements will do."""

    objective: tuple[Requirement, ...]
    requirements: tuple[Requirement, ...]
    setup: Setup
    enough: float = -np.inf  # a level below which there is no need to go
    leniency: float = LENIENT  # the highest price while a start is looked for

    @property
    def prices(self) -> Array:
        """The price of each requirement."""
        return np.array([requirement.price for requirement in self.requirements])

    @property
    def on_loads(self) -> bool:
        """Whether the only responses that the goals look at are those to loads."""
        goals = [requirement.goal for requirement in (*self.objective, *self.requirements)]
        return any(X.is_of_loads for X in goals) and not any(X.is_of_response for X in goals)

    def judge(self, loop: ClosedLoop, give_up: float = np.inf) -> Trial | None:
        """Measure a loop roughly. Return None if it is unstable, and NaN if it does not settle."""
        measurements = Measurements(loop, self.setup._replace(rough=True, give_up=give_up))
        wanted = [X for X in (*self.objective, *self.requirements) if X.allowance < np.inf]
        for scenario in dict.fromkeys(requirement.scenario for requirement in wanted):
            stable = measurements[scenario].stable
            if stable is False or (stable is None and not loop.interconnection.dense):
                return None
        samples = self.settling_samples(measurements)
        if not np.isfinite(samples):
            return Trial(np.nan, np.full(len(self.requirements), np.nan), samples)
        levels = [goal.excess(measurements[scenario], 0) for goal, scenario, *_ in self.objective]
        level = max(levels, default=0)
        excesses = np.full(len(self.requirements), -np.inf)
        values = {}
        for k, requirement in enumerate(self.requirements):
            goal, scenario, _, allowance = requirement
            if allowance < np.inf and not goal.needs_free_entries:
                excesses[k] = goal.excess(measurements[scenario], requirement.level(level))
                if goal.limit is None:
                    values[k] = goal.value_in(measurements[scenario])
        return Trial(level, np.clip(excesses, *EXCESS_RANGE), samples, values)

    def joined(self, parts: Sequence[Trial | None]) -> Trial | None:
        """Return the trial of a network, given those of its independent parts."""
        trials = [trial for trial in parts if trial]
        if len(trials) < len(parts):
            return None
        level, samples = np.max([(trial.level, trial.samples) for trial in trials], axis=0)
        excesses = np.max([trial.excesses for trial in trials], axis=0)
        for k in trials[0].values if np.isfinite(samples) else ():
            goal = self.requirements[k].goal
            bound = self.requirements[k].level(level)
            excesses[k] = max(goal.excess_of(trial.values[k], bound) for trial in trials)
        return Trial(level, np.clip(excesses, *EXCESS_RANGE), samples)

    def settling_samples(self, measurements: Measurements) -> float:
        """Return the longest response that a goal looks at, or 0 if none does."""
        if self.on_loads:
            return max(float(measurements[NOMINAL].load_response().samples.max()), 2)
        samples = 0.0
        for goal, scenario, _, allowance in (*self.objective, *self.requirements):
            if goal.is_of_response and allowance < np.inf and np.isfinite(samples):
                response = measurements[scenario].response(getattr(goal, "tolerance", None))
                samples = float(np.maximum(samples, response.samples))
        return samples

    def merit(self, trial: Trial | None, highest_price: float | None = None) -> float:
        """Return the penalised level. With low prices a near miss is still a good start."""
        if trial is None:
            return np.inf
        prices = np.minimum(self.prices, highest_price or self.leniency)
        total = trial.level + prices @ trial.excesses.clip(0)
        return float(np.nan_to_num(total, nan=np.inf))

    def rank(self, trial: Trial | None) -> float:
        """Return the merit at full prices, in which a miss by a hair counts as a miss."""
        if trial is None:
            return np.inf
        misses = LEAST_MISS * float(self.prices @ (trial.excesses > 0))
        return self.merit(trial, HARD) + misses + REFUSAL * (not self.passes(trial))

    def passes(self, trial: Trial | None) -> bool:
        """Tell whether a trial meets every hard requirement."""
        return trial is not None and bool((trial.excesses <= 0)[self.prices >= HARD].all())

    def is_acceptable(self, trial: Trial | None) -> bool:
        """Tell whether a trial meets every requirement but those that are traded freely."""
        return trial is not None and bool((trial.excesses <= 0)[self.prices > LENIENT].all())

    def is_done(self, trial: Trial | None) -> bool:
        """Tell whether there is no need to search on."""
        return trial is not None and trial.level <= self.enough and self.is_acceptable(trial)

    def allowing(self, allowances: Array) -> "Task":
        """Return the task with other allowances."""
        pairs = zip(self.requirements, allowances.tolist(), strict=True)
        return self._replace(requirements=tuple(X._replace(allowance=a) for X, a in pairs))

    @property
    def allowances(self) -> Array:
        """The allowance of each requirement."""
        return np.array([requirement.allowance for requirement in self.requirements], float)
