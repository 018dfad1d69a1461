"""The limits of a move. Each tells, for every sample, which of its inequalities is worst."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from control_rcorp.errors import ModelError
from control_rcorp.network.problem import Problem
from control_rcorp.support import arguments
from control_rcorp.support.display import listed
from control_rcorp.support.types import Array

MARGIN = 1e-3  # of its headroom, that a plan leaves of each limit
ROUNDING = 1e-9  # relative; a limit without headroom, such as a heater's 0, is met to that


class Worst(NamedTuple):
    """For each sample, the tightest inequality of the form signals[plus] - signals[minus] <= bound.

    The signals of all input gains are counted in one row, and -1 stands for a signal of zero.
    """

    excess: Array  # over the bound less its margin, in units of `size`
    plus: Array
    minus: Array
    bound: Array
    headroom: Array
    size: Array


class Nearest(NamedTuple):
    """The signal that comes nearest to its limit, at any sample and input gain."""

    name: str
    limit: float
    value: float
    gain: int  # its place among the input gains
    excess: float  # as in `Worst`
    spare: float  # the least share of the limit that is left, without the margin


class Bound:
    """An upper bound on each of some signals, or with the sign -1 on their negatives."""

    def __init__(
        self, name: Callable[[int], str], signals: Array, bounds: Array, sign: int = 1
    ) -> None:
        """`signals` are rising rows, and `name` says what the k-th of them is."""
        self.kept = np.flatnonzero(np.isfinite(bounds))
        self.name = name
        self.sign = sign
        self.signals, self.bounds = signals[self.kept], sign * bounds[self.kept]
        self.headroom = self.sizes = np.abs(self.bounds)

    def fit(self, step: Array) -> None:
        """Take the headroom from the ends of the response to a plain step."""
        values = self.sign * step[:, self.signals]
        self.headroom = (self.bounds - values[..., [0, -1]].max(axis=(0, 2))).clip(0)
        sizes = np.where(self.headroom > 0, self.headroom, np.abs(values).max(axis=(0, 2)))
        self.sizes = np.where(sizes > 0, np.maximum(sizes, np.abs(self.bounds)), 1)

    def worst(self, signals: Array) -> Worst:
        """Take the signals by input gain, signal and sample."""
        kept = self.bounds - MARGIN * self.headroom
        excess = (self.sign * signals[:, self.signals] - kept[:, None]) / self.sizes[:, None]
        excess = excess.reshape(-1, signals.shape[-1])
        gains, k = np.divmod(excess.argmax(axis=0), len(kept))
        rows = gains * signals.shape[1] + self.signals[k]
        nothing = np.full_like(k, -1)
        plus, minus = (rows, nothing) if self.sign > 0 else (nothing, rows)
        sizes = self.bounds[k], self.headroom[k], self.sizes[k]
        return Worst(excess.max(axis=0), plus, minus, *sizes)

    def nearest(self, signals: Array) -> Nearest:
        """Take the signals as `worst` does."""
        worst = self.worst(signals)
        k = worst.excess.argmax()
        plus = worst.plus[k]
        minus = worst.minus[k]
        flat = np.append(signals[..., k], 0)
        gain, row = divmod(int(max(plus, minus)), signals.shape[1])
        value = self.sign * (flat[plus] - flat[minus]) + 0
        spare = (MARGIN * worst.headroom / worst.size - worst.excess).min()
        return Nearest(*self.described(row), value, gain, worst.excess[k], spare)

    def described(self, row: int) -> tuple[str, float]:
        """Return the name of the signal in that row of one gain's, and its limit."""
        k = np.searchsorted(self.signals, row)
        return self.name(self.kept[k]), self.sign * self.bounds[k] + 0


class Band(Bound):
    """One side of the settling band, which holds only at the end of a move."""

    def fit(self, step: Array) -> None:
        """Take the headroom from the end of the response to a plain step."""
        super().fit(step[..., -1:])
        self.sizes = self.headroom


class Synchrony(Bound):
    """A bound on the difference between any two agents' values of one output."""

    def __init__(self, name: str, signals: Array, limit: float, is_separable: bool) -> None:
        """Where the agents' loops are separable, each may have an input gain of its own."""
        super().__init__(lambda _: name, signals, np.full(len(signals), limit))
        self.is_separable = is_separable

    def fit(self, step: Array) -> None:
        """Keep the whole limit as the headroom."""

    def worst(self, signals: Array) -> Worst:
        """Take the signals by input gain, signal and sample."""
        values = signals[:, self.signals]
        samples = np.arange(signals.shape[-1])
        if self.is_separable:
            high = values.max(axis=0)
            low = values.min(axis=0)
            first = high.argmax(axis=0)
            last = low.argmin(axis=0)
            high[last, samples], low[first, samples] = -np.inf, np.inf  # none differs from itself
            agents = np.array([[first, high.argmax(axis=0)], [low.argmin(axis=0), last]])
            highs, lows = values[:, agents, samples].swapaxes(0, 1)
            gains = np.array([highs.argmax(axis=0), lows.argmin(axis=0)])
        else:
            agents = np.array([values.argmax(axis=1), values.argmin(axis=1)])
            gains = np.arange(len(values))[:, None]
        differences = np.subtract(*values[gains, agents, samples])
        rows = gains * signals.shape[1] + self.signals[agents]
        ahead, behind = rows[:, differences.argmax(axis=0), samples]
        limit = np.full(len(samples), self.bounds[0])
        excess = differences.max(axis=0) / limit - 1 + MARGIN
        return Worst(excess, ahead, behind, limit, limit, limit)


def both_sides(
    name: Callable[[int], str], signals: Array, lower: Array, upper: Array
) -> list[Bound]:
    """Return the bounds of a range, unless they are all infinite."""
    sides = Bound(name, signals, upper), Bound(name, signals, lower, -1)
    return [side for side in sides if side.signals.size]


def read_range(given: Any, name: str, count: int) -> Array:
    """Return the lower and the upper limits of so many signals, from a size or a pair."""
    if given is None:
        given = np.inf
    is_listed = isinstance(given, tuple | list) or bool(getattr(given, "ndim", 0))
    has_two = is_listed and len(given) == 2
    is_pair = has_two and (count != 2 or isinstance(given, tuple) or np.ndim(given[0]))
    lower, upper = given if is_pair else (None, given)
    upper = arguments.bounds(np.inf if upper is None else upper, name)
    if lower is None:
        lower = -np.inf if is_pair else -upper
    sides = arguments.bounds(lower, name), upper
    if any(len(side) not in (1, count) for side in sides) or not (sides[0] < sides[1]).all():
        raise ModelError(
            f"{name} is {given!r:.60}. Give a positive size, or a pair (lower, upper) with the "
            f"lower one first. Each is one number, or one for each of the {count} signals."
        )
    return np.array([np.broadcast_to(side, count) for side in sides])


def read_state_limits(problem: Problem, given: object) -> tuple[Array, Array, Array, Array]:
    """Return each limited state's label, agent and place among the plants', and the ranges."""
    if given is not None and not isinstance(given, Mapping):
        raise ModelError(
            f"state_limits is {given!r:.60}. Give a mapping from a state's index or label to its "
            'limit, such as {1: 100} or {"speed": (0, 100)}.'
        )
    starts = np.cumsum([0, *(len(plant.A) for plant in problem.plants)])
    keys = []
    places = []
    ranges: list[Array] = []
    for key, option in (given or {}).items():
        name = f"state_limits[{key!r:.40}]"
        label = f"state {key!r:.40}"
        before = len(ranges)
        for i, limit in enumerate(problem.lookup.per_agent(option, name)):
            if (k := _state_index(problem, i, key)) is not None:
                keys.append(label)
                places.append((i, starts[i] + k))
                ranges.append(read_range(limit, name, 1))
        if len(ranges) == before:
            labels = dict.fromkeys(
                X for agent in problem.agents for X in agent.signals.states or ()
            )
            raise ModelError(
                f"No agent has the {label}. Give an index among an agent's own states"
                + (f", or one of {listed(list(labels), 8)}." if labels else ", from 0 up.")
            )
    agents, states = np.array(places, int).reshape(-1, 2).T
    return np.array(keys), agents, states, np.reshape(ranges, (-1, 2)).T


def _state_index(problem: Problem, i: int, key: object) -> int | None:
    order = len(problem.plants[i].A)
    if isinstance(key, str):
        labels = problem.agents[i].signals.states or [f"x[{k}]" for k in range(order)]
        return labels.index(key) if key in labels else None
    return k if (k := arguments.integer(key, "A key of state_limits", 0)) < order else None
