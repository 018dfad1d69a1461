"""How late and how unreliable the agents' messages are."""

from __future__ import annotations  # keeps ArrayLike short in help()

from collections.abc import Mapping
from copy import copy
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from control_rcorp.errors import ModelError
from control_rcorp.model.timebase import Timebase, whole_samples
from control_rcorp.support import arguments
from control_rcorp.support.agents import AgentLookup
from control_rcorp.support.display import Table, Tabulated
from control_rcorp.support.types import Array, PerAgent

Setting = float | dict[int | str, float]


class Links(Tabulated):
    """Messages that arrive late, or not at all. The leader's are no exception.

    Each message carries the number of the sample at which it was sent. Under the default law an
    agent waits for its `delay`, and then compares values of the same sample, so tracking stays
    exact. It leaves out the messages that have not come by then. Under `Relay`, a message is used
    whenever it comes.

    Parameters
    ----------
    delay : float or mapping, optional
        The longest that a message takes, in the unit of dt. It is rounded up to whole samples. A
        mapping gives it by receiving agent, with 0 for the rest.
    loss : float or mapping, optional
        The probability that a message is lost, independently of all others. A mapping as above.
    period : float or mapping, optional
        The time between two messages of a sender, where the radio is slower than the controller.
        It is rounded up to whole samples, and a sender transmits when its sample number is a
        multiple of that. A mapping gives it by sender, or for ``"leader"``. It needs a law that
        predicts: `Relay` or `Following`.

    See Also
    --------
    Network, regulation_response

    Examples
    --------
    >>> rc.Links(delay=0.3, loss={"truck": 0.2})
    Links
      delay  0.3
      loss   {'truck': 0.2}
    """

    _delay: Setting
    _loss: Setting
    _period: Setting | None
    _recording: Array | None = None

    def __init__(
        self, delay: PerAgent[float] = 0, loss: PerAgent[float] = 0, period: PerAgent[float] = None
    ) -> None:
        self._set(_period=None if period is None else _setting(period, "period", np.inf))
        self._set(_delay=_setting(delay, "delay", np.inf), _loss=_setting(loss, "loss", 1))

    @classmethod
    def recorded(cls, delays: ArrayLike) -> Links:
        """Return links that replay measured delays, for `regulation_response`.

        Parameters
        ----------
        delays : array_like
            One for each message in turn, in the unit of dt. NaN or infinity is a lost message.
            Each link starts at another place, and goes round when it reaches the end.

        Returns
        -------
        Links
        """
        try:
            given = np.where(np.isnan(delays), np.inf, delays)
        except (TypeError, ValueError):
            given = delays  # type: ignore[assignment]
        times = arguments.bounds(given, "delays")
        if times.min() < 0:
            raise ModelError(f"delays holds {times.min():g}. Give times from 0 up.")
        links = cls()
        links._replay(times)
        return links

    def _replay(self, times: Array) -> None:
        lost = np.isinf(times)
        longest = float(times[~lost].max(initial=0))
        self._set(_recording=times, _delay=longest, _loss=float(lost.mean()))

    @property
    def delay(self) -> Setting:
        """The longest delay, as given."""
        return copy(self._delay)

    @property
    def loss(self) -> Setting:
        """The probability of a loss, as given."""
        return copy(self._loss)

    @property
    def period(self) -> Setting | None:
        """The time between two messages, as given."""
        return copy(self._period)

    def _table(self) -> Table:
        title = (
            "Links"
            if self._recording is None
            else f"Links: {len(self._recording):,} recorded delays"
        )
        rows = [("delay", self.delay), ("loss", self.loss), ("period", self.period)]
        return Table(title, rows=[row for row in rows if row[1] is not None])


class LinkParameters(NamedTuple):
    """Links on a given network, with times in samples."""

    delays: Array  # by receiving agent
    losses: Array
    periods: Array  # by sending agent, and then the leader's
    recording: Array | None = None

    def prompt(self) -> LinkParameters:
        """Return perfect links between the same agents."""
        return LinkParameters(0 * self.delays, 0 * self.losses, np.ones_like(self.periods))

    def repeated(self, times: int) -> LinkParameters:
        """Return the links of so many copies of the network, behind one leader."""
        delays, losses, periods = (np.tile(X, times) for X in (*self[:2], self.periods[:-1]))
        return LinkParameters(delays, losses, np.r_[periods, self.periods[-1]])


def reception_of(links: Links | None, lookup: AgentLookup, dt: Timebase) -> LinkParameters:
    """Return the parameters of a user's links, agent by agent."""
    links = Links() if links is None else arguments.instance(links, Links, "links")

    def spread(setting: Setting | None, name: str) -> Array:
        return np.array([value or 0 for value in lookup.per_agent(setting, name)], float)

    delays = whole_samples(spread(links.delay, "delay"), dt)
    losses = spread(links.loss, "loss")
    period = links.period
    of_leader = period.pop("leader", 0) if isinstance(period, dict) else period or 0
    periods = whole_samples(np.append(spread(period, "period"), of_leader), dt)
    recording = None if links._recording is None else whole_samples(links._recording, dt)
    return LinkParameters(delays, losses, periods.clip(1, 2**31), recording)


def _setting(option: object, name: str, bound: float) -> Setting:
    def checked(value: object) -> float:
        number = 0.0 if value is None else arguments.number(value, name)
        if not 0 <= number < bound:
            wanted = (
                "a probability from 0 to under 1, such as 0.05"
                if bound == 1
                else "a time from 0 up"
            )
            raise ModelError(f"{name} is {number:g}. Give {wanted}.")
        return number

    if not isinstance(option, Mapping):
        return checked(option)
    by_agent: dict[int | str, float] = {}
    for key, value in option.items():
        agent = str(key) if isinstance(key, str) else arguments.integer(key, f"A key of {name}", 0)
        by_agent[agent] = checked(value)
    return by_agent
