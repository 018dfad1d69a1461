"""A loop's start-up and margins, measured in full, and how they compare with its goals."""

from typing import NamedTuple

import numpy as np

from control_rcorp.claims.margins import Margins, margins
from control_rcorp.claims.motion import Motion, Signals, most_samples
from control_rcorp.claims.start_up import ACCURACY, StartUp, figures, start_up
from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.loop.layout import Layout
from control_rcorp.network.goals import GAIN_MARGIN, MOST_OVERSHOOT, Goals
from control_rcorp.network.limits import Limits
from control_rcorp.runtime.anti_windup import Limiter
from control_rcorp.runtime.scenario import Scenario
from control_rcorp.runtime.simulation import Simulator
from control_rcorp.runtime.traffic import Traffic
from control_rcorp.support.types import Array

WIDTH = 64  # samples at a time, of a start-up within limits
PATIENCE = 50  # that start-up is followed this many times as long as the linear one
MOST_STEPS = 200_000  # which take some ten seconds


class Miss(NamedTuple):
    """A demand that is missed: by about the logarithm of a ratio, and in words."""

    size: float
    text: str


class Performance(NamedTuple):
    """What a loop does."""

    layout: Layout
    start: StartUp
    margins: Margins
    stable: bool | None
    demand: Array  # the peak of each control in the linear loop
    clipped_for: int = 0  # the samples for which a start-up that meets its limits was followed

    @classmethod
    def of(
        cls, loop: ClosedLoop, known: tuple[Margins, bool | None] | None = None
    ) -> "Performance":
        """Measure a linear loop, whose `margins` may be known."""
        found, stable = known or margins(loop)
        start = StartUp.unsettled(loop.layout, np.inf) if stable is False else start_up(loop)
        linear = cls(loop.layout, start, found, stable, start.peak_inputs)
        if not (loop.problem.skips_values and np.isfinite(start.samples)):
            return linear
        start = linear.simulated(loop).start
        return linear._replace(start=start, demand=start.peak_inputs)

    def touches(self, limits: Limits | None) -> bool:
        """Tell whether a linear start-up that settles may ask for more than these limits give."""
        if limits is None or not np.isfinite(self.start.samples):
            return False
        lower, upper = map(np.concatenate, limits)
        return bool((self.demand > np.minimum(upper, -lower)).any())

    def simulated(
        self, loop: ClosedLoop, limiter: Limiter | None = None, limits: Limits | None = None
    ) -> "Performance":
        """Measure the start-up again, within any limits and with the radio's period."""
        beat, leader = self.layout.spectrum.longest_beat, loop.problem.leader
        patience = PATIENCE if limiter else PATIENCE / 10  # a slow radio changes far less
        longest = min(
            patience * (self.start.samples + WIDTH) + beat, most_samples(self.layout) / 10
        )
        longest, peaks, motion = int(min(longest, MOST_STEPS)), 0 * self.demand, Motion(loop)

        def signals() -> Signals:
            traffic = Traffic.declared(loop.problem, np.random.default_rng(0), lossy=False)
            simulator, most = Simulator(loop, limiter, Scenario(traffic)), np.zeros(1)
            while simulator.sample < longest:
                now, (errors, inputs, _) = simulator.sample + np.arange(WIDTH), simulator.run(WIDTH)
                np.fmax(peaks, np.abs(inputs).max(axis=0), out=peaks)
                linear = simulator.sample >= motion.informed and not loop.problem.skips_values
                if limiter:  # only once the anti-windup rests is the loop the linear one again
                    recovery = np.abs(simulator.signals[simulator.places["recovery"]])
                    most = np.fmax(most, recovery)
                    linear &= bool((recovery <= ACCURACY**2 * most).all())
                state = simulator.signals[simulator.places["state"]]
                if simulator.flow and motion.follows:
                    state = np.r_[state, simulator.flow.slots(simulator.sample)]
                state = motion.state(state, simulator.sample) * (1 if linear else np.nan)
                yield now, errors.T - loop.lag @ leader.at_samples(now), inputs.T, state

        start = figures(loop, motion, signals, limits=limits, may_end=True)
        if not np.isfinite(start.samples):
            start = start._replace(peak_inputs=peaks)
        top = np.maximum(*map(np.abs, map(np.concatenate, limits))) if limits else np.inf
        start = start._replace(peak_inputs=np.minimum(start.peak_inputs, top))
        return self._replace(start=start, clipped_for=longest)

    def with_corner(self, corner: "Performance", goals: Goals) -> "Performance":
        """Return the worse of what the user's goals bound. The default margins stay nominal."""
        delay = Margins() if goals.delay_margin is None else Margins(delay=corner.margins.delay)
        return self._replace(
            start=self.start.slower(corner.start),
            margins=self.margins.within(delay),
            demand=np.maximum(self.demand, corner.demand),
        )

    def misses(self, goals: Goals) -> dict[str, Miss]:
        """Return the goals and the default demands that the loop does not meet, by name."""
        problem, start, (low, high, delay) = self.layout.problem, self.start, self.margins
        wanted, samples = goals.delay_samples(problem), goals.settling_samples(problem)
        limits, most, duration = limits_of(self.layout, goals), GAIN_MARGIN, problem.duration
        gains = f"it stands input gains from {low:.4g} to {high:.4g}, not {most[0]} to {most[1]}"
        misses = {
            "settling": Miss(
                np.log(start.samples / samples),
                f"it settles in {duration(start.samples)}, which is past settling_time",
            ),
            "limit": Miss(
                np.log((self.demand / limits).max()),
                busiest_control(self.layout, limits, self.demand),
            ),
            "delay": Miss(
                np.log(wanted / max(delay, 1e-3)) if wanted else -1,
                f"it stands a delay of {duration(int(delay))}, not {duration(wanted)}",
            ),
            "low_gain": Miss(np.log(low / most[0]), gains),
            "high_gain": Miss(np.log(most[1] / high), gains),
            "overshoot": Miss(
                2 * (start.overshoot - MOST_OVERSHOOT) if start.is_step else -1,
                f"a step overshoots by {start.overshoot:.0%}, not {MOST_OVERSHOOT:.0%} at most",
            ),
        }
        return {name: miss for name, miss in misses.items() if miss.size > 0}


def limits_of(layout: Layout, goals: Goals) -> Array:
    """Return each control's limit, or infinity."""
    return np.concatenate([goals.limits(layout.problem, i) for i in range(len(layout.problem))])


def busiest_control(layout: Layout, limits: Array, sizes: Array) -> str:
    """Describe the control whose size takes the largest share of its limit."""
    k, ends = int(np.argmax(sizes / limits)), np.cumsum(layout.controls)
    i = int(np.searchsorted(ends, k, side="right"))
    control, name = k - ends[i] + layout.controls[i], layout.problem.agents[i].name
    owner = f"agent {i}" + f" ({name})" * (name != f"agent{i}")
    return f"control {control} of {owner} reaches {sizes[k]:.3g}, and its limit is {limits[k]:.3g}"
