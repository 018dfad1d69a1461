"""What an engineer asks of a loop: a settling time, limits on the controls, and margins."""

from typing import NamedTuple

import numpy as np

from control_rcorp.errors import ModelError
from control_rcorp.model.timebase import period_of, whole_samples
from control_rcorp.network.limits import each_control
from control_rcorp.network.problem import Problem
from control_rcorp.support import arguments
from control_rcorp.support.types import Array

GAIN_MARGIN = (0.7, 1.4)
MOST_OVERSHOOT = 0.2
EARLIEST = 0.7  # of the settling time
MOST_DELAY = 2**53  # samples; a float counts no further


class Goals(NamedTuple):
    """The goals as the user gave them, with times in the unit of dt. None is no goal."""

    settling_time: float | None = None
    input_limit: tuple[Array, ...] | None = None  # for each agent and control; it may be infinite
    delay_margin: float | None = None

    def delay_samples(self, problem: Problem) -> int:
        """Return the delay to stand, rounded up to whole samples."""
        if self.delay_margin is None:
            return 1
        return int(whole_samples(self.delay_margin, problem.dt))

    def settling_samples(self, problem: Problem) -> float:
        """Return the settling time, rounded down to whole samples. Without one it is infinite."""
        return float(np.floor((self.settling_time or np.inf) / period_of(problem.dt) * (1 + 1e-9)))

    def limits(self, problem: Problem, i: int) -> Array:
        """Return the limit of each of agent i's controls, or infinity."""
        if self.input_limit is None:
            return np.full(problem.agents[i].controls, np.inf)
        return self.input_limit[i]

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
    """Validate a user's goals. Without any, return None."""
    if settling_time is None and input_limit is None and delay_margin is None:
        return None
    time = None if settling_time is None else arguments.number(settling_time, "settling_time")
    if time is not None and time <= 0:
        raise ModelError(f"settling_time is {time:g}. Give a positive time, in the unit of dt.")
    delay = None if delay_margin is None else arguments.number(delay_margin, "delay_margin")
    if delay is not None and delay < 0:
        raise ModelError(f"delay_margin is {delay:g}. Give a time from 0 up, in the unit of dt.")
    if delay is not None and delay / period_of(problem.dt) > MOST_DELAY:
        raise ModelError(
            f"delay_margin is {delay:g}, which is more samples than can be counted. Check its unit "
            "against dt."
        )
    return Goals(time, None if input_limit is None else _limits(problem, input_limit), delay)


def checked_goals(problem: Problem, goals: Goals) -> Goals | None:
    """Validate the goals of one regulator for the problem of another."""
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
            "limits, give the smaller here, and both to add_limits afterwards."
        )
    return sizes
