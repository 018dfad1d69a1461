"""What a summary says of a platoon, and the picture of its string gains."""

from collections.abc import Callable, Sequence

import control as ct
import numpy as np
from matplotlib.axes import Axes

from control_rcorp.assessment import Scope
from control_rcorp.claims.claim import Claim
from control_rcorp.laws.estimating import EstimatingAssessment
from control_rcorp.laws.following.bounds import CruiseBounds
from control_rcorp.laws.following.equations import law_of
from control_rcorp.laws.following.string_stability import (
    LinkResponses,
    angles_for,
    senders_of,
    string_gain,
)
from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.model.timebase import period_of
from control_rcorp.plots.peaks import BOUND, LawPlot, frequency_plot
from control_rcorp.runtime.limiter import motion_bounds
from control_rcorp.support.display import counted, radius_text
from control_rcorp.support.types import Array


class PlatoonAssessment(EstimatingAssessment):
    """The string gain takes the place of the amplification."""

    on_any_links = "No late or lost message can make an agent's loop unstable."

    def _of_amplification(self, peak: float | None, scope: Scope) -> list[Claim]:
        return []

    @property
    def string_gain(self) -> float:
        """How much a disturbance grows from sender to follower."""
        return self.performances[0].once(string_gain).value

    def of_law(self) -> list[Claim]:
        """Say whether a stable platoon is string stable."""
        problem = self.loop.problem
        if np.isinf((found := self.performances[0].once(string_gain)).value):
            return []
        wording = "String stable: no disturbance grows from a sender to its follower{scope}."
        basis = "computed"
        if found.is_stable and problem.heard_periods.max() > 1:
            basis = "unknown"
            wording = (
                "String stability is not known, since a quick disturbance can slip between the "
                "messages of a slow radio. None would grow if each were as old as the oldest."
            )
        if not found.is_stable:
            wording = (
                f"Not string stable: a disturbance grows {radius_text(found.value)} "
                f"times{{scope}}, at {found.angle / period_of(problem.dt):.3g} "
                f"rad/{problem.time_word}, from its sender to agent {found.follower}."
            )
        scope = ("nominal", self.graphs, self.lossless)
        return [Claim("string_gain", found.value, basis, wording, *scope)]

    def _of_limits(self) -> list[Claim]:
        claims = super()._of_limits()
        law = law_of(self.loop.problem)
        if law.bounds_motion:
            wording = "Gaps are kept only while the leader's speed is within the agents' bounds."
            claims.append(Claim("speed_bounds", (law.min_speed, law.max_speed), "proved", wording))
        if self.limits and law.senses:
            bounds = (motion_bounds(g, self.limits) for g in self.loop.interconnection.groups)
            count = sum(
                X.stops.sum() for X in bounds if isinstance(X, CruiseBounds) and X.is_active
            )
            wording = (
                f"Braking for a slower or standing car ahead is on in {count} of "
                f"{counted(len(self.loop.problem), 'agent')}. That is no proof of safety."
            )
            claims.append(Claim("stopping", int(count), "simulated", wording))
        return claims

    def of_sensors(self, noise_gain: Callable[[str, Array], Sequence[Array]]) -> list[Claim]:
        """Say how far the range sensors' noise moves the controls."""
        problem = self.loop.problem
        if not (noise := (law := law_of(problem)).range_noise):
            return []
        levels = np.tile([noise, law.rate_noise or noise], len(problem) * problem.p)
        rms = np.concatenate(noise_gain("range_noise", levels)).max()
        wording = f"The range sensors' noise moves the controls by up to {rms:.3g} rms."
        return [Claim("range_noise", rms, "computed", wording)]


class StringPlot(LawPlot):
    """Each link's string gain over frequency, against 1."""

    def draw(self, loop: ClosedLoop, ax: Axes | None) -> ct.ControlPlot:
        """Return the picture."""
        angles = angles_for(loop)
        senders = senders_of(loop)
        plot, panel = frequency_plot(loop.problem, ax, string_gain(loop).follower)
        links = (LinkResponses(loop, i, senders[i]) for i in plot.shown[:, None])
        gains = (link.gains(angles)[0] for link in links)
        frequencies = angles / period_of(loop.problem.dt)
        plot.curves(panel, frequencies, gains, "gain from sender to follower")
        bound = panel.axhline(1, label="string stable", **BOUND)
        panel.set_ylim(bottom=0)
        return plot.with_key([bound])
