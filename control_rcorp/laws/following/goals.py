"""What a platoon asks of its gains."""

from collections.abc import Iterator

import numpy as np

from control_rcorp.claims import margins
from control_rcorp.claims.local_model import LocalModel, frequency_peaks
from control_rcorp.claims.performance import Performance
from control_rcorp.goals.goal import Goal
from control_rcorp.goals.law_goals import NOISE_SHARE, TIMED_PRICE
from control_rcorp.goals.noise import NoiseShare
from control_rcorp.goals.response import Decay, SettlingTime
from control_rcorp.goals.string_gain import STABLE_GAIN, StringGain
from control_rcorp.laws.estimating import EstimatingGoals
from control_rcorp.laws.following.equations import law_of
from control_rcorp.laws.following.string_stability import (
    PORTS,
    LinkResponses,
    angles_for,
    distinct_links,
    senders_of,
    string_gain,
)
from control_rcorp.loop.tunable import Variation
from control_rcorp.network.problem import Problem
from control_rcorp.numerics.rows import Rows
from control_rcorp.support.types import Array

SLOWEST = 100  # time gaps, in the slowest time constant


class PlatoonStringGain(StringGain):
    """`StringGain`, with its value and its rows."""

    def value_in(self, performance: Performance) -> float:
        """Return the gain."""
        return performance.once(string_gain).value

    def _scaled(self, gains: Array, angles: Array, problem: Problem, level: float) -> list[Array]:
        """Return the gains' excess over their limit, and its derivative.

        The gain tends to 1 at low frequency. So the excess is divided by a high-pass, which gives
        it a slope below the limit too. Half of the tolerance is kept for peaks between the angles.
        """
        law = law_of(problem)
        allowed = max(self.value_at(level), STABLE_GAIN) - (STABLE_GAIN - 1) / 2
        speeds = (angles * law.time_scale / law.period) ** 2
        scales = speeds / (1 + speeds) + allowed**2 - 1
        shortfall = max(np.log(STABLE_GAIN) - level, 0)
        return [(gains**2 - allowed**2) / scales + shortfall, 2 * gains / scales]

    def excess(self, performance: Performance, level: float) -> float:
        """In a search, take the scaled excess on a coarse grid."""
        if not performance.setup.rough or self.limit is None:
            return super().excess(performance, level)
        loop = performance.loop
        angles = angles_for(loop, margins.FINE.density)
        gains = np.vstack([links.gains(angles) for links in distinct_links(loop)])
        return float(np.arcsinh(self._scaled(gains, angles, loop.problem, level)[0].max()))

    def rows(self, model: LocalModel, level: float) -> Rows:
        """Bound each follower's response to what its sender's motion tells it."""
        loop = model.near.origin.loop
        count = len(loop.problem)
        sizes = loop.nodes[0].sizes
        ports = tuple(port for port in PORTS if port in sizes)
        response = model.frequency("y", ports, Variation(isolated=True))

        def directions() -> Array:
            pairs = np.c_[:count, senders_of(loop)][..., None]
            links = (LinkResponses(loop, *pair) for pair in pairs)
            return np.concatenate([link.directions(response.angles[None]) for link in links])

        *starts, end = np.cumsum([count * sizes[port] for port in ports])
        inputs = np.hstack([X.reshape(count, -1) for X in np.split(np.arange(end), starts)])
        outputs = np.arange(count * loop.problem.p).reshape(count, -1)
        gains = response.gains(outputs, inputs, directions=model.near.once("links", directions))
        if self.limit is None:
            return frequency_peaks(gains).over(self.value_at(level)).excess()
        excess, slope = self._scaled(gains.values, response.angles, loop.problem, level)
        return frequency_peaks(gains.mapped(1 + excess, slope)).excess()


class PlatoonGoals(EstimatingGoals):
    """A platoon should be string stable, and its range sensors should not shake it."""

    def defaults(self, settling: SettlingTime) -> list[Goal]:
        """Return those. Its integrator is slow on purpose, but must not be tuned away."""
        longest = max(SLOWEST * law_of(self.problem).time_scale, settling.limit or 0)
        decay = Decay(longest).changed(lasting_slope=1, give_way_price=TIMED_PRICE)
        return [StringGain().for_problem(self.problem), decay.changed(needs_free_entries=True)]

    def noise_limits(self, sizes: Array) -> Iterator[Goal]:
        """Yield the bound on the range sensors' noise."""
        if noise := (law := law_of(self.problem)).range_noise:
            levels = np.tile([noise, noise * law.rate_share], len(self.problem) * self.problem.p)
            yield NoiseShare({"range_noise": levels}, sizes, NOISE_SHARE)
