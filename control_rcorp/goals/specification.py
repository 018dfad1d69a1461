"""All the goals of a design: the user's, their three short forms, and the defaults."""

from typing import NamedTuple, TypeVar

import numpy as np

from control_rcorp.claims.scenarios import DesignScenario
from control_rcorp.errors import ModelError
from control_rcorp.goals.goal import Figure, Goal
from control_rcorp.goals.law_goals import TIMED_PRICE, LawGoals
from control_rcorp.goals.load import LoadError
from control_rcorp.goals.response import Decay, GainSensitivity, InputLimit, Overshoot, SettlingTime
from control_rcorp.goals.robustness import AgentStability, DelayMargin, GainMargin, Margins
from control_rcorp.loop.interconnection import Interconnection
from control_rcorp.model.timebase import period_of
from control_rcorp.network.limits import Limits, each_control
from control_rcorp.network.problem import Problem
from control_rcorp.support import arguments
from control_rcorp.support.types import Array

GAIN_MARGIN = (0.7, 1.4)
MOST_OVERSHOOT = 0.2
DISK_MARGIN = 35  # degrees
# Where plants are coupled, that margin can double the settling time. So it gives way sooner.
COUPLED_DISK_PRICE = 0.1
# The same for the overshoot, which a model of a ramp or a sine can avoid only by being slow.
MOVING_OVERSHOOT_PRICE = 0.4

Kind = TypeVar("Kind", bound=Goal)


class Goals(NamedTuple):
    """The short forms as the user gave them, with times in the unit of dt. None is no goal."""

    settling_time: float | None = None
    input_limit: tuple[Array, ...] | None = None  # for each agent and control; it may be infinite
    delay_margin: float | None = None

    def in_full(self) -> list[Goal]:
        """Return the goals that they stand for."""
        time, limits, delay = self
        goals = (
            None if time is None else SettlingTime(time),
            None if limits is None else InputLimit(dict(enumerate(limits))),
            None if delay is None else DelayMargin(delay),
        )
        return [goal for goal in goals if goal is not None]

    def __str__(self) -> str:
        named = (
            f"{name}={value:g}" if isinstance(value, float) else name
            for name, value in self._asdict().items()
            if value is not None
        )
        return " and ".join(named)


def read_goals(
    problem: Problem, settling_time: object, input_limit: object, delay_margin: object
) -> Goals | None:
    """Validate the short forms. Without any, return None."""
    if settling_time is None and input_limit is None and delay_margin is None:
        return None
    time = SettlingTime(settling_time).limit  # type: ignore[arg-type]
    delay = DelayMargin(delay_margin)  # type: ignore[arg-type]
    delay.for_problem(problem)
    return Goals(time, None if input_limit is None else _limits(problem, input_limit), delay.limit)


def checked_goals(problem: Problem, goals: Goals) -> Goals | None:
    """Validate the short forms of one regulator for the problem of another."""
    time, limits, delay = arguments.instance(goals, Goals, "goals")
    by_agent = limits and dict(enumerate(problem.lookup.one_each(limits, "input_limit")))
    return read_goals(problem, time, by_agent, delay)


def _limits(problem: Problem, option: object) -> tuple[Array, ...]:
    read: dict[tuple[int, int], Array] = {}  # most agents share one limit
    limits = []
    for i, given in enumerate(problem.lookup.per_agent(option, "input_limit")):
        if (key := (id(given), problem.agents[i].controls)) not in read:
            read[key] = _sizes(given, f"input_limit of agent {i}", problem.agents[i].controls)
        limits.append(read[key])
    if not np.isfinite(np.concatenate(limits)).any():
        raise ModelError("input_limit bounds no control. Give a finite size, or leave it out.")
    return tuple(limits)


def _sizes(given: object, name: str, controls: int) -> Array:
    sizes = each_control(given, name, controls)
    if sizes.min() <= 0:
        raise ModelError(
            f"{name} is {sizes.min():g}. Give the positive size of each control. For uneven "
            "limits, give subject_to=[rc.goals.InputLimit(upper, lower)]."
        )
    return sizes


class Specification(NamedTuple):
    """What the user asked for, as it was given and as it is spread over a problem."""

    goals: Goals | None = None
    minimize: Goal | None = None
    subject_to: tuple[Goal, ...] = ()
    objective: Goal | None = None  # `minimize`, without a limit
    constraints: tuple[Goal, ...] = ()  # the short forms, and then `subject_to`

    @classmethod
    def read(
        cls, problem: Problem, goals: Goals | None, minimize: object, subject_to: object
    ) -> "Specification":
        """Validate a user's goals."""
        given = [subject_to] if isinstance(subject_to, Goal) else subject_to
        if not isinstance(given, list | tuple | None):
            raise TypeError(f"subject_to must be a list of goals, not a {type(given).__name__}.")
        bounds = tuple(_goal(goal, "Each of subject_to") for goal in given or ())
        for goal in bounds:
            if goal.limit is None:
                raise ModelError(
                    f"{goal.title} has no limit, which a goal under subject_to needs. Give it one, "
                    "or pass it as minimize."
                )
        aim = None if minimize is None else _goal(minimize, "minimize")
        objective = aim and aim.for_problem(problem).changed(limit=None)
        constraints = (
            goal.for_problem(problem) for goal in (*(goals or Goals()).in_full(), *bounds)
        )
        specification = cls(goals, aim, bounds, objective, tuple(constraints))
        if len({state.tobytes() for state in specification._initial_states}) > 1:
            raise ModelError(
                "The goals have different initial states. A design is judged from one."
            )
        return specification

    def __bool__(self) -> bool:
        return bool(self.objective or self.constraints)

    @property
    def asked(self) -> tuple[Goal, ...]:
        """The objective and the constraints."""
        return self.constraints if self.objective is None else (self.objective, *self.constraints)

    def constraint(self, kind: type[Kind]) -> Kind | None:
        """Return the tightest constraint of a kind."""
        goals = [goal for goal in self.constraints if isinstance(goal, kind)]
        return min(goals, key=lambda goal: goal.limit_level, default=None)

    @property
    def settling(self) -> SettlingTime:
        """The goal that says when the response has settled."""
        if isinstance(self.objective, SettlingTime):
            return self.objective
        return self.constraint(SettlingTime) or SettlingTime()

    @property
    def on_loads(self) -> bool:
        """Whether loads set the loop's speed, since no goal looks at the response to the leader."""
        of_loads = any(goal.is_of_loads for goal in self.asked)
        return of_loads and not any(goal.is_of_response for goal in self.asked)

    @property
    def speed_goal(self) -> SettlingTime | LoadError:
        """The goal that asks for a quick loop. If there is one with a limit, it is that."""
        kind = LoadError if self.on_loads else SettlingTime
        goals = [self.constraint(kind), *self.asked, SettlingTime()]
        return next(goal for goal in goals if isinstance(goal, kind))

    @property
    def _initial_states(self) -> list[Array]:
        states = (goal.initial_state for goal in self.asked if isinstance(goal, SettlingTime))
        return [state for state in states if state is not None]

    @property
    def initial_state(self) -> Array | None:
        """The plants' states at the start of the response, or None for rest."""
        return next(iter(self._initial_states), None)

    @property
    def limits(self) -> Limits | None:
        """The range that every `InputLimit` among the constraints allows."""
        ranges = [goal.ranges for goal in self.constraints if isinstance(goal, InputLimit)]
        if len(ranges) < 2:
            return next(iter(ranges), None)
        lowers, uppers = (zip(*sides, strict=True) for sides in zip(*ranges, strict=True))
        return Limits(tuple(map(np.maximum.reduce, lowers)), tuple(map(np.minimum.reduce, uppers)))

    def defaults(self, interconnection: Interconnection) -> list[Goal]:
        """Return the default requirements that no goal of the same kind replaces.

        Those without a limit go by the settling time that is reached.
        """
        problem = interconnection.problem
        settling = self.settling
        goals: list[Goal] = [*map(GainMargin, GAIN_MARGIN), DelayMargin(period_of(problem.dt))]
        if interconnection.has_step and not self.on_loads:
            overshoot = Overshoot(MOST_OVERSHOOT)
            if not interconnection.is_step and settling.limit is None:
                overshoot = overshoot.changed(give_way_price=MOVING_OVERSHOOT_PRICE)
            goals.append(overshoot)
        disk = Margins(DISK_MARGIN)
        if interconnection.interaction and not self.on_loads:
            disk = disk.changed(give_way_price=COUPLED_DISK_PRICE)
        goals.append(disk)
        of_law = problem.law.part(LawGoals)(problem)
        goals += of_law.defaults(settling)
        timed: list[Figure] = []
        # With a limit on the time, the next two cost only noise. With feedforward the response
        # hides the feedback, and nothing else would keep it at work.
        is_strict = settling.limit is not None or of_law.hides_feedback
        if Decay not in map(type, goals):
            timed.append(Decay().changed(lasting_slope=1) if is_strict else Decay())
        if interconnection.is_solved_whole:
            timed.append(GainSensitivity(tolerance=settling.tolerance))
        if is_strict:
            timed = [goal.changed(give_way_price=TIMED_PRICE) for goal in timed]
        if interconnection.dense and problem.topology.root and not interconnection.interaction:
            goals.append(AgentStability(1))
        if settling.limit is not None:
            goals += [goal.changed(limit=goal.value_at(settling.limit_level)) for goal in timed]
        elif not self.on_loads and (self.objective is None or self.objective is settling):
            goals += timed
        replaced = {type(goal) for goal in self.asked}
        return [goal for goal in goals if type(goal) not in replaced]

    def __str__(self) -> str:
        parts = [] if self.minimize is None else [f"the best {self.minimize.title}"]
        return " and ".join(map(str, [*parts, *filter(None, [self.goals]), *self.subject_to]))


NO_GOALS = Specification()


def holds_by_default(goal: Goal, scenario: DesignScenario) -> bool:
    """Tell whether a default requirement is judged in a scenario: on each graph, and no other."""
    return goal.applies_in(scenario) and scenario.vertex is None and not scenario.is_of_links


def _goal(value: object, name: str) -> Goal:
    if isinstance(value, Goal):
        return value
    remedy = "such as rc.goals.SettlingTime()"
    if isinstance(value, type) and issubclass(value, Goal):
        remedy = f"so call the class: {value.__name__}(...)"
    elif isinstance(value, list | tuple):
        remedy = "and only one can be minimised: put the others under subject_to"
    elif callable(value):
        remedy = "so wrap the function: rc.goals.Custom(function)"
    raise TypeError(
        f"{name} must be a goal from rc.goals, {remedy}. It is a {type(value).__name__}."
    )
