"""Measures a trial loop against the goals. A violation above zero fails."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from control_rcorp.claims import margins
from control_rcorp.claims.margins import AgentResponses, Margins, Partition
from control_rcorp.claims.motion import most_samples
from control_rcorp.claims.performance import Performance, limits_of
from control_rcorp.claims.start_up import StartUp, start_up
from control_rcorp.loop.closed_loop import STABLE_RADIUS, ClosedLoop
from control_rcorp.loop.layout import Layout
from control_rcorp.loop.node import Group
from control_rcorp.network.goals import GAIN_MARGIN, MOST_OVERSHOOT, Goals
from control_rcorp.numerics.frequency import Modal, largest_gain
from control_rcorp.support.types import Array, Stack
from control_rcorp.synthesis.tuning.lossy import LossConstraint

AMPLE = -3.0  # the violation of a demand that is far off, or not made
FAR_OFF = -1.0  # a violation below this steers no step of the search, so it need not be exact
USUAL_AMPLIFICATION = 10
GRID_ROOM = 1.02  # on the margins, for the error of the rough frequency grid
RATE_ROOM = 1.1  # on the rate of max_radius, which a certificate cannot prove in full


class Violations(NamedTuple):
    """By how much each demand is missed, roughly as the logarithm of a ratio."""

    radius: float = AMPLE
    limit: float = AMPLE
    delay: float = AMPLE
    low_gain: float = AMPLE
    high_gain: float = AMPLE
    overshoot: float = AMPLE
    amplification: float = AMPLE
    loss: float = AMPLE

    def worst(self, other: "Violations") -> "Violations":
        """Return the larger of each."""
        return Violations(*np.maximum(self, other))


class Evaluation(NamedTuple):
    """What a trial loop does."""

    start: StartUp
    violations: Violations
    usage: Array  # the largest share of its limit that each control takes
    rate: float  # 1 - radius, of the parts that were looked at


class Constraints:
    """Knows the goals of one layout."""

    def __init__(
        self,
        layout: Layout,
        goals: Goals,
        max_radius: float,
        amplification: float,
        loop_peak: float | None = None,
        on_each_graph: bool = False,
    ) -> None:
        """Take bounds on the radius and the amplification too.

        A `loop_peak` is for agents that will join some other graph. It holds in the user's units.
        The margins hold on every graph, and with `on_each_graph` so do the goals of the start-up.
        """
        problem, self.on_each_graph = layout.problem, on_each_graph
        self.layout, self.max_radius, self.amplification = layout, max_radius, amplification
        self.goals = goals
        self.delay, self.limits = goals.delay_samples(problem), limits_of(layout, goals)
        self.whole = loop_peak is not None or margins.is_small(problem.agents, margins.ROUGH)
        self.peak = problem.largest_peak(amplification)
        self.partition = Partition.of(layout, margins.ROUGH)
        if problem.others:  # only tests of single agents serve several graphs
            self.partition, self.whole = Partition([], problem.loop_peaks()), False
        self.lossy = LossConstraint(layout) if problem.losses.any() else None
        if loop_peak is not None:
            self.partition = Partition([], np.full(len(problem), loop_peak))
        self.radius_cause = f"The bound max_radius={max_radius:.10g}. Relax it."
        # A search simulates many times, and only a dense start-up can be thinned out.
        self.longest = most_samples(layout) // (2 if layout.dense else 5)

    def evaluation(self, loop: ClosedLoop, give_up: float) -> Evaluation | None:
        """Return None for gains that could not be proved stable.

        The start-up's figures are NaN if it has not settled by the sample `give_up`.
        """
        if (found := self.robustness(loop)) is None:
            return None
        starts = [
            start_up(own, rough=True, give_up=min(give_up, self.longest))
            for own in self._loops(loop)
        ]
        return self.judged(*found, _worst(starts))

    def judged(self, violations: Violations, rate: float, start: StartUp) -> Evaluation:
        """Add what the start-up shows to what `robustness` found."""
        if "feedforward" in self.layout.groups[0].commands:
            # The start-up then hardly needs the internal model, but a disturbance will.
            start = start._replace(soft_samples=np.maximum(start.soft_samples, 1 / rate))
        usage = start.peak_inputs / self.limits
        violations = violations._replace(
            limit=float(np.log(np.maximum(usage.max(), 1e-9))),
            overshoot=2 * (start.overshoot - MOST_OVERSHOOT) if start.is_step else AMPLE,
        )
        return Evaluation(start, violations, usage, rate)

    def of_part(self, groups: Sequence[Group]) -> "Constraints | None":
        """Return the same demands on some groups, if they can be judged without the others."""
        if not self.layout.separable:
            return None
        limits = self.goals.input_limit
        limits = limits and tuple(limits[i] for group in groups for i in group.agents)
        goals = self.goals._replace(input_limit=limits)
        return Constraints(self.layout.part(groups), goals, self.max_radius, self.amplification)

    def performance(self, loop: ClosedLoop) -> Performance:
        """Measure a loop in full."""
        own, *others = self._loops(loop)
        found = Performance.of(own)
        start = _worst([found.start, *map(start_up, others)])
        return found._replace(start=start, demand=start.peak_inputs)

    def _loops(self, loop: ClosedLoop) -> list[ClosedLoop]:
        return loop.on_each_graph() if self.on_each_graph else [loop]

    def robustness(self, loop: ClosedLoop) -> tuple[Violations, float] | None:
        """Return the violations that need no simulation, and the rate, unless it is unstable."""
        if not all(np.isfinite(node["state+", "state"]).all() for node in loop.nodes):
            return None
        exact, radius, violations, system = Margins(), 0.0, Violations(), None
        for system in margins.component_systems(loop, self.partition.together):
            if not (radius := max(radius, system.radius.max())) < STABLE_RADIUS:
                return None
            exact = exact.within(margins.exact_margins(system, system.B.shape[-1], margins.ROUGH))
        units = np.ones(self.layout.problem.p) if self.whole else margins.even_units(loop)
        for alone, allowed in self.partition.alone(loop, margins.ROUGH, everyone=not self.whole):
            if not self.whole and np.isfinite(self.peak):
                excess = self._in_either_units(
                    partial(peak_excess, alone.transfer(), self.peak), loop
                )
                violations = violations.worst(Violations(amplification=excess))
            if np.isnan(allowed).any():
                continue
            if not (radius := max(radius, alone.system.radius.max())) < STABLE_RADIUS:
                return None
            exact = exact.within(alone.own_margins())
            if np.isfinite(allowed).any():
                if peak_excess(alone.transfer(), allowed, units) > 0:
                    return None
                violations = violations.worst(self._small_gain(alone, allowed, units))
        if self.whole and np.isfinite(self.amplification):
            measure = partial(_past, self.amplification, _reference_response(loop, system))
            violations = violations._replace(amplification=self._in_either_units(measure, loop))
        loss = AMPLE if self.lossy is None else self.lossy.violation(loop)
        if not loss < np.inf:
            return None
        own = Violations(
            loss=loss,
            radius=np.log(RATE_ROOM * (1 - self.max_radius) / (1 - radius)),
            delay=np.log(GRID_ROOM * self.delay / max(exact.delay, 1e-9)),
            low_gain=np.log(GRID_ROOM * exact.low / GAIN_MARGIN[0]),
            high_gain=np.log(GRID_ROOM * GAIN_MARGIN[1] / exact.high),
        )
        return violations.worst(own), 1 - radius

    def _in_either_units(self, measure: Callable[[Array], float], loop: ClosedLoop) -> float:
        """Measure a violation of amplification in the user's units, or in even ones if smaller.

        Between metres and radians the usual bound means little, and would cost much speed. A
        tighter one was asked for, so it is taken at its word.
        """
        p = self.layout.problem.p
        plain = measure(np.ones(p))
        if p == 1 or self.amplification < USUAL_AMPLIFICATION or plain < FAR_OFF:
            return plain
        return min(plain, measure(margins.even_units(loop)))

    def _small_gain(self, alone: AgentResponses, allowed: Array, units: Array) -> Violations:
        def excess(*factors: Array | float) -> float:
            return max(peak_excess(alone.transfer(factor), allowed, units) for factor in factors)

        radius = AMPLE
        if self.max_radius < 1:
            circle = max(1 - RATE_ROOM * (1 - self.max_radius), self.max_radius / 2)
            T = alone.system.at(circle * np.exp(1j * alone.angles))[..., alone.m :, alone.m :]
            radius = peak_excess(T, allowed, units)
        delays = [alone.delayed(GRID_ROOM * self.delay, share) for share in (0.5, 1)]
        return Violations(
            radius=radius,
            delay=excess(*delays) if self.delay else AMPLE,
            low_gain=excess(GAIN_MARGIN[0] / GRID_ROOM),
            high_gain=excess(GAIN_MARGIN[1] * GRID_ROOM),
        )


def _worst(starts: Sequence[StartUp]) -> StartUp:
    return reduce(StartUp.slower, starts)._replace(overshoot=max(own.overshoot for own in starts))


def peak_excess(T: Stack, allowed: Array | float, units: Array) -> float:
    """Return a number that is above zero exactly where a peak is past what is allowed.

    The peak itself is flat at 1 until it is too late. Measured against the size of I - T, the
    excess passes through zero at a steady slope, which a search can follow.
    """
    T = T * (units / units[:, None])
    room = ((1 + (allowed - 1) * (1 - 2 * margins.PEAK_ROOM)) ** 2 - 1) * np.ones(len(T))
    room = room[:, None]
    distance = (np.abs(np.eye(T.shape[-1]) - T) ** 2).sum(axis=(-2, -1)) / T.shape[-1]
    ratio = ((largest_gain(T) ** 2 - 1 - room) / (distance + room)).max()
    return float(np.arcsinh(ratio))


def _past(bound: float, G: Stack, units: Array) -> float:
    """Return the log of a response's peak over its bound."""
    peak = float(largest_gain(G * (units / units[:, None])).max())
    return float(np.log((peak + 2 * margins.PEAK_ROOM * max(peak - 1, 0)) / bound))


def _reference_response(loop: ClosedLoop, like: Modal | None) -> Stack:
    """Return the responses from the reference to every agent's output, on a grid."""
    A, C = (loop.system[name, "state"][None] for name in ("state+", "message"))
    B = (
        loop.apart["state+", "heard"]
        @ np.kron(loop.problem.topology.f[:, None], np.eye(loop.problem.p))
    )[None]
    system = Modal(A, B, C, like)
    response = system.on_grid(margins.ROUGH.density)[1]
    return response.reshape(-1, loop.problem.p, loop.problem.p)
