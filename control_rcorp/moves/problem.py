"""A move's signals, limits and responses, from what the user gave."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from control_rcorp.analysis.simulation import read_state
from control_rcorp.claims.step_response import BAND, BARELY
from control_rcorp.errors import InfeasibleError, ModelError, SizeError
from control_rcorp.loop.closed_loop import STABLE_RADIUS, loop_of
from control_rcorp.model.timebase import period_of
from control_rcorp.moves.limits import (
    MARGIN,
    ROUNDING,
    Band,
    Bound,
    Synchrony,
    both_sides,
    read_range,
    read_state_limits,
)
from control_rcorp.moves.responses import DrivenLoop, with_input_gain
from control_rcorp.regulator import Regulator
from control_rcorp.support import arguments
from control_rcorp.support.types import Array

MOST_VALUES = 60_000_000  # of the responses; planning takes several times their 0.5 GB
KNOTS = 44  # of the reference's spline
MOST_NEW_ROWS = 4 * KNOTS
DIED = 1e-4  # of a limit, that is left of a response at its end
RECOVERED = 1e-6  # of the plants' states, under which the anti-windup counts as at rest


class MoveProblem:
    """`u`, `values`, `y`, `x` and `rates` are the rows of those signals of a `DrivenLoop`."""

    def __init__(
        self,
        regulator: Regulator,
        target: Any,
        start: Any,
        output_limits: Any,
        state_limits: Any,
        sync_error: Any,
        tolerance: Any,
        gain_error: float,
    ) -> None:
        """Take the arguments of `plan_move`."""
        self.loop = loop = loop_of(regulator)
        self.problem = problem = loop.problem
        agents = len(problem)
        p = problem.p
        self.period = period_of(problem.dt)
        self.from_rest = start is None
        self.target = _for_each_output(target, "target", p)
        self.targets = targets = np.tile(self.target, agents)
        self.derivatives = len(problem.leader_message) // p
        self.final = np.kron(self.target, np.eye(self.derivatives)[0])  # the last message
        self.state_labels, self.state_agents, self.states, state_ranges = read_state_limits(
            problem, state_limits
        )
        controls = loop.interconnection.controls.sum()
        rates = controls if regulator.limits and regulator.limits.rate else 0
        *ends, self.size = np.cumsum([controls, agents * p, agents * p, len(self.states), rates])
        self.u, self.values, self.y, self.x, self.rates = np.split(np.arange(self.size), ends)
        self.start, self.last_controls = self._read_start(regulator, start)
        each = problem.lookup.per_agent(output_limits, "output_limits")
        output_ranges = np.hstack([read_range(X, "output_limits", p) for X in each])
        self.limits = [
            *self._of_controls(regulator),
            *both_sides(self._output_name, self.y, *output_ranges),
            *both_sides(self._state_name, self.x, *state_ranges),
            *self._of_synchrony(sync_error),
        ]
        self.horizon = self._decay_time(gain_error)
        self.use_gains(np.unique([1 - gain_error, 1, 1 + gain_error]))
        self.band = self._read_band(tolerance)
        while self.settling(self.step, MARGIN) > self.horizon * 3 // 4:
            self.horizon *= 2  # a chain of like agents outlasts its poles
        band = np.tile(self.band, agents)
        self.bands = [
            Band(self.error_name, self.values, targets + sign * band, sign) for sign in (1, -1)
        ]

    @property
    def step(self) -> Array:
        """The signals if the reference jumps to the target, by input gain, signal and sample."""
        return self.responses(self.horizon)[0]

    def errors(self, signals: Array) -> Array:
        """Return the errors among those, by input gain, agent, output and sample."""
        errors = signals[:, self.values] - self.targets[:, None]
        return np.reshape(errors, (len(signals), len(self.problem), self.problem.p, -1))

    def settling(self, signals: Array, share: float = 1) -> int:
        """Return the first sample from which all errors are within a share of their bands."""
        outside = np.abs(self.errors(signals)) > share * self.band[:, None]
        return int(np.flatnonzero(outside.any(axis=(0, 1, 2))).max(initial=-1)) + 1

    def driven_loops(self, gains: Array) -> list[DrivenLoop]:
        """Return a loop for each factor on the plants' inputs."""
        given = self.start, self.states, self.last_controls, self.final
        return [DrivenLoop(with_input_gain(self.loop, gain), *given) for gain in gains]

    def use_gains(self, gains: Array) -> None:
        """Plan for these factors from now on."""
        self.gains, self.loops, self._longest = gains, self.driven_loops(gains), np.zeros(0)

    def responses(self, count: int) -> tuple[Array, Array]:
        """Return the response to a plain step, and those to unit impulses of the message.

        The latter are by input gain, signal, entry of the message and sample.
        """
        if count > self._longest.shape[-1]:
            self._require_size(count)
            self._longest = np.array([loop.responses(count) for loop in self.loops])
        responses = self._longest[..., :count]
        return responses[:, 0], responses[:, 1:].swapaxes(1, 2)

    def require_ends_within_limits(self) -> None:
        """Refuse a target that the limits cannot hold, or a start that is outside them."""
        step = self.step
        for limit in self.limits:
            limit.fit(step)
            self._require(limit, step[..., self.horizon * 3 // 4 :], "The target cannot be held")
            # A reference may still change the first controls.
            if limit.signals[0] not in [*self.u, *self.rates]:
                self._require(limit, step[..., :1], "The move cannot start")

    def _require(self, limit: Bound, signals: Array, failure: str) -> None:
        if (nearest := limit.nearest(signals)).excess > ROUNDING:
            raise InfeasibleError(
                f"{failure}: {nearest.name} would be {nearest.value:.4g} at an input gain of "
                f"{self.gains[nearest.gain]:.3g}, and its limit is {nearest.limit:.4g}. Widen that "
                "limit or choose another target. If only some gains break it, lower gain_error."
            )

    def _require_size(self, count: float) -> None:
        signals = self.size
        # The rows that a program takes in at one time are as long as the signals.
        size = (3 * signals + MOST_NEW_ROWS) * (1 + len(self.final)) * count
        if size > MOST_VALUES:
            raise SizeError(
                f"This move needs {signals:,} signals for {count:,.0f} samples, or {size:.2g} "
                f"values, and the limit is {MOST_VALUES:.0e}. Plan it for the few agents that are "
                "slowest or weakest, or sample more slowly."
            )

    def _decay_time(self, gain_error: float) -> int:
        """Return the samples in which the slowest mode dies, and any sine has gone round."""
        interconnection = self.loop.interconnection
        radius = 0.5
        waits = interconnection.wiring.transient + interconnection.orders.max()
        self._require_size(waits)
        for gain in {1 - gain_error, 1 + gain_error}:
            if (radius := max(radius, with_input_gain(self.loop, gain).radius())) >= STABLE_RADIUS:
                raise InfeasibleError(
                    f"The loop is unstable at an input gain of {gain:g}, so no plan holds there. "
                    "Give a smaller gain_error, or design with goals, which keep a gain margin."
                )
            samples = (
                waits
                + 2 * np.log(DIED) / np.log(radius)
                + 4 * interconnection.spectrum.longest_beat
            )
            self._require_size(samples)
        return int(samples)

    def _read_start(self, regulator: Regulator, given: Any) -> tuple[Array, Array]:
        """Return the state of the linear loop, and any last controls that a rate needs."""
        state = read_state(given, regulator, 0, 0, "start")
        order = self.loop.interconnection.order
        plants = sum(len(plant.A) for plant in self.problem.plants)
        recovery, last = np.split(np.r_[state[order:], np.zeros(plants + len(self.u))], [plants])
        if np.abs(recovery).max(initial=0) > RECOVERED * np.abs(state[:plants]).max(initial=0):
            raise ModelError(
                "At this start the anti-windup is still making up for a limit, so the loop is not "
                "the linear one that a plan is for. Let it settle, or plan the move before too."
            )
        return state[:order], last[: len(self.rates)]

    def _read_band(self, tolerance: Any) -> Array:
        if tolerance is not None:
            return self._positive(tolerance, "tolerance", "size of the error")
        sizes = np.abs(self.errors(self.step)).max(axis=(0, 1))
        first = sizes[:, 0]
        largest = sizes.max(axis=1)
        # An output that is to stay where it is gets its band from what a plain step does to it.
        sizes = np.where(first > BAND * largest, first, largest)
        floor = max(BARELY * sizes.max(), ROUNDING * np.abs(self.target).max() / MARGIN, 1e-300)
        return np.asarray(BAND * np.maximum(sizes, floor))

    def _positive(self, given: Any, name: str, what: str) -> Array:
        values = _for_each_output(given, name, self.problem.p)
        if (least := values.min()) <= 0:
            raise ModelError(f"{name} is {least:g}. Give a positive {what}.")
        return values

    def _state_name(self, k: int) -> str:
        return f"{self.state_labels[k]} of {self.problem.agent_name(self.state_agents[k])}"

    def _output_name(self, k: int) -> str:
        i, j = divmod(k, self.problem.p)
        return f"output {j} of {self.problem.agent_name(i)}"

    def error_name(self, k: int) -> str:
        """Name the k-th of the `values`."""
        return f"the settling of {self._output_name(k)}"

    def _of_controls(self, regulator: Regulator) -> Iterator[Bound]:
        name = self.loop.interconnection.control_name
        if limits := regulator.limits:
            yield from both_sides(name, self.u, *map(np.concatenate, limits))
            if limits.rate:
                rates = np.concatenate(limits.rate)
                yield from both_sides(lambda k: f"the rate of {name(k)}", self.rates, -rates, rates)

    def _of_synchrony(self, given: Any) -> Iterator[Bound]:
        if given is None:
            return
        p = self.problem.p
        is_separable = self.loop.interconnection.separable
        limits = self._positive(given, "sync_error", "difference")
        for k, limit in enumerate(limits if len(self.problem) > 1 else ()):
            name = "the difference between the agents" + (f" in output {k}" if p > 1 else "")
            yield Synchrony(name, self.values[k::p], limit, is_separable)


def _for_each_output(given: Any, name: str, count: int) -> Array:
    if len(values := arguments.vector(given, name)) not in (1, count):
        raise ModelError(
            f"{name} has {len(values)} entries. Give one number, or one for each output ({count})."
        )
    return values.repeat(count // len(values))
