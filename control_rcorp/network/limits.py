"""The range of each control, and how quickly it may change."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from control_rcorp.errors import ModelError
from control_rcorp.network.problem import Problem
from control_rcorp.support import arguments
from control_rcorp.support.agents import read_each
from control_rcorp.support.frozen import freeze
from control_rcorp.support.types import Array


class _Ranges(NamedTuple):
    lower: tuple[Array, ...]
    upper: tuple[Array, ...]


class Limits(_Ranges):
    """For each agent, the least and the most of each control. An entry may be infinite.

    It unpacks as those two. `rate` holds the largest changes in a unit of time, or is None.
    """

    rate: tuple[Array, ...] | None = None

    def with_rate(self, rate: Sequence[Array] | None) -> "Limits":
        """Return the same ranges with these rates."""
        limits = Limits(*self)
        if rate is not None and np.isfinite(np.concatenate(rate)).any():
            limits.rate = freeze(tuple(rate))
        return limits

    def repeated(self, count: int) -> "Limits":
        """Return those of so many copies of the network."""
        limits = Limits(self.lower * count, self.upper * count)
        return limits.with_rate(self.rate and self.rate * count)

    def bind(self, i: int) -> bool:
        """Tell whether agent i has any finite limit."""
        return any(np.isfinite(side[i]).any() for side in (*self, self.rate) if side)

    def if_finite(self) -> "Limits | None":
        """Return None if they bound nothing."""
        return self if any(map(self.bind, range(len(self.lower)))) else None


def read_limits(problem: Problem, upper: object, lower: object, rate: object = None) -> Limits:
    """Validate a user's limits."""
    spread = problem.lookup.per_agent
    controls = [agent.controls for agent in problem.agents]
    ranges = read_each(_range, controls, spread(upper, "upper"), spread(lower, "lower"))
    rates = None if rate is None else read_each(_rate, controls, spread(rate, "rate"))
    return Limits(*zip(*ranges, strict=True)).with_rate(rates)


def checked_limits(problem: Problem, limits: object) -> Limits:
    """Validate the limits of one regulator for the problem of another."""
    if not isinstance(limits, tuple) or len(limits) != 2:
        raise TypeError("limits must be the .limits of a regulator. add_limits makes them.")
    lower, upper, rate = (
        None if X is None else dict(enumerate(problem.lookup.one_each(X, "limits")))
        for X in (*limits, getattr(limits, "rate", None))
    )
    return read_limits(problem, upper, lower, rate)


def each_control(given: object, name: str, controls: int) -> Array:
    """Return a bound for each of an agent's controls. None is no bound."""
    values = arguments.bounds(np.inf if given is None else given, name)
    if len(values) not in (1, controls):
        raise ModelError(
            f"{name} has {len(values)} entries. Give one number, or one for each of its "
            f"controls ({controls}). To give each agent its own, use a mapping."
        )
    return values.repeat(controls // len(values))


def _range(i: int, controls: int, upper: object, lower: object) -> tuple[Array, Array]:
    top = each_control(upper, f"upper of agent {i}", controls)
    bottom = -top if lower is None else each_control(lower, f"lower of agent {i}", controls)
    if (bottom >= top).any():
        k = int(np.argmax(bottom >= top))
        raise ModelError(
            f"Control {k} of agent {i} would have to stay between {bottom[k] + 0:g} and "
            f"{top[k]:g}. "
            "Give an upper limit above the lower one, which is -upper by default."
        )
    return bottom, top


def _rate(i: int, controls: int, given: object) -> Array:
    rate = each_control(given, f"rate of agent {i}", controls)
    if not rate.min() > 0:
        raise ModelError(
            f"rate of agent {i} is {rate.min():g}. Give the largest change of a control in a unit "
            "of time, which is positive, or np.inf for no limit."
        )
    return rate
