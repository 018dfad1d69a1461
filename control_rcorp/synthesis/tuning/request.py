"""What the tuner is asked, and the task that follows from it."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from control_rcorp.claims import margins
from control_rcorp.claims.margins import Partition
from control_rcorp.claims.performance import Setup
from control_rcorp.claims.scenarios import DesignScenario, Measurements
from control_rcorp.goals.goal import Goal, Preference
from control_rcorp.goals.law_goals import LawGoals
from control_rcorp.goals.load import LoadError, MeanLoadError, SlowestMode
from control_rcorp.goals.noise import ControlNoise, TotalNoise
from control_rcorp.goals.provability import Amplification, MaxRadius, MeanSquareStability, SmallGain
from control_rcorp.goals.report import SLOWER
from control_rcorp.goals.response import InputLimit
from control_rcorp.goals.specification import Specification, holds_by_default
from control_rcorp.loop.interconnection import Interconnection
from control_rcorp.network.problem import Problem
from control_rcorp.support.attempts import AttemptLog
from control_rcorp.support.types import Array
from control_rcorp.support.workers import Workers
from control_rcorp.synthesis.tuning.family import GainFamily
from control_rcorp.synthesis.tuning.lqr_family import LqrWeights
from control_rcorp.synthesis.tuning.task import HARD, LENIENT, Requirement, Task

# The price of a user's goal on a graph that has lost links, or under loss. It is below those of
# the gain and delay margins, which are not spent on a goal that may be out of reach there.
SECONDARY = 10.0
TIME_CONSTANTS = 4  # in a settling time


class Request(NamedTuple):
    """The tuner's arguments."""

    specification: Specification
    family: Callable[[Problem], GainFamily]
    workers: Workers
    log: AttemptLog
    setup: Setup = Setup()
    max_radius: float = 1
    amplification: float = np.inf
    conditions: tuple[Goal, ...] = ()  # further ones, which are soft only beside `given` gains
    waived: tuple[type[Goal], ...] = ()  # default requirements that are left out
    given: Measurements | None = None  # of fixed gains, beside which the user's goals are soft too
    explains: bool = True  # whether a refusal looks for its causes
    sensors: Sequence[Array | None] | None = None  # of each agent, if observers are tuned too

    def task(self, interconnection: Interconnection, specification: Specification) -> Task:
        """Return the task of the request's specification, or of one on the way to it."""
        scenarios = list(DesignScenario.every(interconnection.problem, len(self.setup.vertices)))
        objective = []
        requirements = []
        if goal := specification.objective:
            chosen = (X for X in scenarios if goal.applies_in(X) and not X.is_of_links)
            objective = [Requirement(goal, scenario, HARD) for scenario in chosen]
        for goal in specification.constraints:
            for scenario in filter(goal.applies_in, scenarios):
                price = SECONDARY if scenario.graph or scenario.lossy else HARD
                # The links seldom matter, so they enter the search only once they have.
                allowance = np.inf if scenario.is_of_links else 0
                if self.given:
                    price = min(price, 2 * SECONDARY)
                if self.given and scenario.graph:  # what those gains miss there stays missed
                    excess = goal.excess(self.given[scenario], goal.limit_level)
                    allowance = np.fmax(excess + np.log(SLOWER), 0)
                requirements.append(Requirement(goal, scenario, price, allowance))
        for goal in self._conditions(interconnection):
            chosen = (X for X in scenarios if goal.applies_in(X) and not X.is_of_links)
            price = goal.give_way_price if self.given else HARD
            requirements += [Requirement(goal, scenario, price) for scenario in chosen]
        responds = any(goal.is_of_response for goal in specification.asked)
        preferences = map(Preference, self._preferences(interconnection, specification))
        for goal in (
            *specification.defaults(interconnection),
            *self._defaults(interconnection),
            *preferences,
        ):
            if not isinstance(goal, self.waived) and (
                responds or objective or not goal.is_of_response
            ):
                chosen = (X for X in scenarios if holds_by_default(goal, X))
                price = goal.give_way_price
                # Nobody asked for less noise. And a load's error falls steeply with the margins.
                if price == LENIENT and isinstance(specification.objective, TotalNoise | LoadError):
                    price = SECONDARY
                requirements += [Requirement(goal, X, price) for X in chosen]
        setup = self.setup._replace(initial_state=self.specification.initial_state)
        # Beside given gains, less noise must not draw the search away from keeping their margins.
        enough = -np.inf if objective else np.inf
        leniency = HARD if self.given else LENIENT
        return Task(tuple(objective), tuple(requirements), setup, enough, leniency)

    def _conditions(self, interconnection: Interconnection) -> Iterator[Goal]:
        """Yield what the proofs need."""
        problem = interconnection.problem
        yield from self.conditions
        if self.given:
            return
        if self.max_radius < 1:
            yield MaxRadius(self.max_radius)
        allowed = np.nan_to_num(
            Partition.of(interconnection, margins.ROUGH).loop_peaks, nan=np.inf, posinf=np.inf
        )
        if problem.others:  # only tests of single agents serve several graphs
            allowed = problem.loop_peaks()
        if self.setup.loop_peak is not None:
            allowed = np.full(len(problem), self.setup.loop_peak)
        if np.isfinite(allowed).any():
            yield SmallGain(allowed, self.max_radius)
        if problem.losses.any():
            yield MeanSquareStability(interconnection)

    def _defaults(self, interconnection: Interconnection) -> Iterator[Goal]:
        """Yield the soft requirements that the summary's table does not list."""
        problem = interconnection.problem
        limit = self.specification.constraint(InputLimit)
        if np.isfinite(self.amplification):
            yield Amplification(self.amplification, problem.largest_peak(self.amplification))
        if limit is not None:
            yield from problem.law.part(LawGoals)(problem).noise_limits(limit.sizes)

    def _preferences(
        self, interconnection: Interconnection, specification: Specification
    ) -> Iterator[Goal]:
        """Yield second aims, for what the objective leaves open."""
        problem = interconnection.problem
        objective = specification.objective
        asked = self.specification
        if objective is None or self.given:
            return
        # A peak hides the integrators, and a worst case the other agents. And in the response from
        # rest an observer makes no error.
        observed = self.sensors is not None
        integrates = all(map(problem.has_integrator, range(len(problem))))
        if integrates and (observed or any(goal.is_of_loads for goal in asked.asked)):
            yield MeanLoadError()
        further = any(len(group.model.G1) > problem.p for group in interconnection.groups)
        if specification.on_loads and (further or not integrates):
            yield SlowestMode()
        # Where speed is only the way to a low-gain design, nothing else would bound the gains.
        hurried = asked.objective is None and not asked.constraint(InputLimit)
        bounded = isinstance(objective, TotalNoise) or asked.constraint(ControlNoise)
        if isinstance(objective, ControlNoise) or ((observed or hurried) and not bounded):
            yield total_noise(interconnection, specification)


def total_noise(
    interconnection: Interconnection, goals: Specification, samples: float = 100
) -> TotalNoise:
    """Return the objective of a low-gain design that settles in about so many samples.

    Unless a goal gives the sensors' noise, it is the same share of each signal, at that speed.
    """
    for goal in goals.asked:
        if isinstance(goal, ControlNoise):
            return goal.total(interconnection)
    problem = interconnection.problem
    sizes = []
    bandwidth = min(TIME_CONSTANTS * problem.topology.hops() / samples, 1)
    for group in interconnection.groups:
        states, outputs, controls = LqrWeights(group, None, None, None).sizes(bandwidth)
        sensed = outputs
        if group.sensors is not None:  # a law's own states come after the plant's
            sensed = (np.abs(group.sensors) @ states[:, : group.sensors.shape[-1], None])[..., 0]
        sizes.append((sensed, outputs, controls))
    sensed, outputs, controls = (
        np.concatenate(interconnection.by_agent(X)) for X in zip(*sizes, strict=True)
    )
    return TotalNoise({"noise": sensed, "value_noise": outputs}, controls, None)
