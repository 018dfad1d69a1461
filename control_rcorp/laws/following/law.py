"""The law as users know it, with all its parts."""

import numpy as np

from control_rcorp.errors import ModelError
from control_rcorp.laws.estimating import AnyLossTest, Flooding
from control_rcorp.laws.following.bounds import CruiseBounds
from control_rcorp.laws.following.claims import PlatoonAssessment, StringPlot
from control_rcorp.laws.following.design import PlatoonDesign
from control_rcorp.laws.following.equations import CruiseControl
from control_rcorp.laws.following.goals import PlatoonGoals, PlatoonStringGain
from control_rcorp.laws.following.runtime import (
    PlatoonExchange,
    PlatoonImplementation,
    PlatoonReceiver,
    PlatoonStart,
    RangingReceiver,
    RangingStart,
)
from control_rcorp.laws.following.wiring import Chain
from control_rcorp.support import arguments
from control_rcorp.support.display import Table


class Following(Flooding, saved_as="following"):
    """Cooperative adaptive cruise control: each agent keeps a time gap to the one that it hears.

    Agent i keeps y + time_gap · y' at its sender's value. A car is then a standstill distance plus
    ``time_gap`` times its speed behind. Each agent sends its value with three derivatives, which it
    works out from its own model, so a follower acts before a gap has changed.

    The graph must be a chain or a tree. `design` looks for a gain under which no disturbance grows
    from sender to follower, and `regulation_info` gives that factor as ``string_gain``.

    Parameters
    ----------
    time_gap : float, optional
        In the unit of dt. With 0 the distance is constant, which is seldom string stable.
    range_noise : float, optional
        The standard deviation of a range sensor. With a sensor, agents need no common origin, and
        go on when the radio fails. None means radio only.
    rate_noise : float, optional
        The same for its reading of the rate. By default the filter and the design take it to be
        `range_noise` over twice the time gap, or over ten samples if that is longer.
    min_speed, max_speed : float, optional
        Bounds on y'. ``min_speed=0`` says that the plant cannot reverse, so that it waits without
        winding up. `max_speed` is the set speed of a cruise control. They need one control and one
        output.

    Attributes
    ----------
    time_gap : float
        As given.
    range_noise, rate_noise, min_speed, max_speed : float or None
        As given.

    See Also
    --------
    Network, Relay, RunningController, regulation_info

    Notes
    -----
    With a range sensor and a lower limit from `add_limits`, a car brakes in time for a slower or
    standing one ahead. That has been simulated, and is no proof of safety.

    References
    ----------
    J. Ploeg, B. T. M. Scheepers, E. van Nunen, N. van de Wouw and H. Nijmeijer, "Design and
    Experimental Evaluation of Cooperative Adaptive Cruise Control", IEEE ITSC, 2011, for the time
    gap and string stability.

    Examples
    --------
    >>> cars = [rc.plants.vehicle(lag, dt=0.1) for lag in (0.3, 0.7, 0.2)]
    >>> law, leader = rc.Following(time_gap=0.5, range_noise=0.1), rc.Exosystem.constant(dt=0.1)
    >>> network = rc.Network(cars, rc.Graph.chain(3), leader, law=law)
    >>> round(rc.regulation_info(rc.design(network)).string_gain, 3)
    1.0
    """

    time_gap: float
    range_noise: float | None
    rate_noise: float | None
    min_speed: float | None
    max_speed: float | None
    settings = CruiseControl.settings

    def __init__(
        self,
        time_gap: float = 0,
        range_noise: float | None = None,
        rate_noise: float | None = None,
        *,
        min_speed: float | None = None,
        max_speed: float | None = None,
    ) -> None:
        gap = arguments.number(time_gap, "time_gap")
        if gap < 0:
            raise ModelError(f"time_gap is {gap:g}. Give a time from 0 up, in the unit of dt.")
        noise = _number_or_none(range_noise, "range_noise")
        if noise is not None and noise < 0:
            raise ModelError(
                f"range_noise is {noise:g}. Give the sensor's standard deviation, from 0 up, or "
                "None if the agents have no range sensor."
            )
        rate = _number_or_none(rate_noise, "rate_noise")
        if rate is not None and not (noise and rate > 0):
            raise ModelError(
                f"rate_noise is {rate:g}. Give a positive standard deviation beside a positive "
                "range_noise, or leave it out."
            )
        low = _number_or_none(min_speed, "min_speed")
        high = _number_or_none(max_speed, "max_speed")
        if low is not None and high is not None and not low < high:
            raise ModelError(f"min_speed is {low:g}. Give less than max_speed, which is {high:g}.")
        self._set(time_gap=gap, range_noise=noise, rate_noise=rate, min_speed=low, max_speed=high)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Following) and self._declared == other._declared

    def __hash__(self) -> int:
        return hash(self._declared)

    @property
    def _declared(self) -> tuple[float | None, ...]:
        """The settings. A law from an older file equals the one that it was saved from."""
        noise = self.rate_noise or self.range_noise
        return self.time_gap, self.range_noise, noise, self.min_speed, self.max_speed

    def as_in_version(self, version: int, period: float) -> "Following":
        """Take the rate's noise to be the same number as the distance's, before version 3."""
        if version >= 3 or self.range_noise is None or self.sampled(period).rate_share == 1:
            return self
        noise = self.range_noise or np.finfo(float).tiny
        return Following(self.time_gap, noise, noise)

    def sampled(self, period: float) -> CruiseControl:
        """Return the law as it runs at this sample time."""
        return _Sampled(self, period)


class _Sampled(CruiseControl):
    @property
    def parts(self) -> tuple[type, ...]:  # type: ignore[override]
        """Its subclasses of the classes in later layers, of which a range sensor changes two."""
        start = RangingStart if self.senses else PlatoonStart
        receiver = RangingReceiver if self.senses else PlatoonReceiver
        protocol = Chain, start, PlatoonImplementation, receiver, PlatoonExchange, CruiseBounds
        design = PlatoonStringGain, PlatoonGoals, PlatoonDesign
        return *protocol, *design, AnyLossTest, PlatoonAssessment, StringPlot

    def _table(self) -> Table:
        return Following(**{name: getattr(self, name) for name in self.settings})._table()


def _number_or_none(value: object, name: str) -> float | None:
    return None if value is None else arguments.number(value, name)
