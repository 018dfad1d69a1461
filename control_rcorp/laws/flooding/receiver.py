"""What a running controller makes of the messages that come in.

An agent's message is its estimate, the age of that in samples or -1 if it has none, and then any
value of its own. The leader's is just the estimate.
"""

from math import gcd

import numpy as np
from numpy.typing import ArrayLike

from control_rcorp.laws.estimating import EstimatingImplementation, EstimatingReceiver, numbers
from control_rcorp.model.topology import LEADER
from control_rcorp.runtime.mailbox import WRAP
from control_rcorp.support.arguments import is_moderate
from control_rcorp.support.types import Array

OLDEST = 2**24  # ages stop here, where a float can still count them
PATIENCE = 16  # suspect messages, beyond the delay, that show a sender to have restarted
FAR_BACK = 8  # times as many samples behind its latest stamp, a message is suspect


def _signed(difference: int) -> int:
    return (difference + WRAP // 2) % WRAP - WRAP // 2


class FloodingImplementation(EstimatingImplementation):
    """What an agent needs to pass the leader's message on."""

    template = '{% extends "laws/templates/flooding.c.j2" %}'
    oldest = OLDEST
    far_back = FAR_BACK
    sends_value = False  # whether its message holds its own value too

    def mailbox_weights(self) -> Array:
        """Return the estimate's, and then that of each agent's value if it is sent."""
        senders, shares = self.problem.topology.senders(self.agent)
        weights = dict(zip(senders.tolist(), shares, strict=True))
        compared = [j for j in self.heard if j != LEADER] if self.sends_value else []
        return np.array([weights.get(j, 0) for j in (LEADER, *compared)])

    @property
    def link_delay(self) -> int:
        """The declared delay of its links."""
        return int(self.problem.reception.delays[self.agent])

    @property
    def patience(self) -> int:
        """The samples of suspect stamps after which a `SenderClock` is resynchronised."""
        return PATIENCE + self.link_delay

    @property
    def transit_time(self) -> str:
        """How long a message may take, in words. Only a value must come in time."""
        return super().transit_time if self.delay else "any time"

    @property
    def first_age(self) -> int:
        """The age of the estimate at a start."""
        return -1

    @property
    def row_step(self) -> Array:
        """The matrix by which one output's row of derivatives moves on by a sample."""
        order = self.predictor.order
        return self.predictor.step[:order, :order].T

    @property
    def timeless(self) -> bool:
        """Whether the estimate stays as it is."""
        return self.predictor.order == 1 and self.predictor.step[0, 0] == 1

    @property
    def message_size(self) -> int:
        """The numbers in an agent's message."""
        return len(self.predictor.step) + 1 + self.sends_value * self.value_size


class SenderClock:
    """The offset between one sender's sample numbers and the agent's.

    It is zero at first. The clocks are resynchronised only if suspect stamps from the sender
    keep rising for `patience` samples with no newer one in between, and lateness cannot explain
    them: they lie in the future, or far before the agent's start, or they repeat earlier ones.
    """

    def __init__(self, patience: int, timeless: bool, start: int) -> None:
        """Take `timeless` for a constant estimate, of which only the order matters."""
        self.patience = patience
        self.timeless = timeless
        self.offset = 0
        # When the first and the newest message were sent, by the agent's count.
        self.start = self.first = self.latest = start
        self.heard = self.has_restarted = False
        self.spacing = self.widest = 0  # the common divisor of the steps between, and the longest
        self.streak = self.suspect = self.suspected_at = self.least = self.run = 0
        self.is_new_count = False

    def lag(self, stamp: int, now: int) -> tuple[int, bool]:
        """Return how long ago a message was sent, and whether it is the sender's newest."""
        lag = _signed(now - stamp - self.offset)
        is_ancient = self.start - (now - lag) > FAR_BACK * self.patience
        is_foreign = lag < 0 or self.has_restarted or (is_ancient and (self.timeless or self.heard))
        # A new count that has repeated old stamps may pass them before its streak is complete.
        goes_on = self.is_new_count and self.streak > 2 and lag > self.patience
        if is_foreign or goes_on or (self.heard and now - lag <= self.latest):
            self._suspect(stamp, now)
            self.is_new_count |= is_foreign or self._repeats(stamp, now - lag, now)
            if self.streak <= self.patience or not self.is_new_count:
                return lag, False
            self.offset = 0 if 0 <= self.least <= self.patience else self.least
            lag = _signed(now - stamp - self.offset)
            self.heard = False
        self._accept(now - lag)
        return lag, True

    def _accept(self, sent: int) -> None:
        if self.heard:
            self.spacing = gcd(self.spacing, sent - self.latest)
            self.widest = max(self.widest, sent - self.latest)
        else:
            self.start = min(self.start, sent)
            self.first = sent
            self.spacing = 0
            self.widest = 0
        self.heard = True
        self.has_restarted = False
        self.latest = sent
        self.streak = 0

    def _suspect(self, stamp: int, now: int) -> None:
        """Count the samples in which suspect stamps rise, and how far they go without a gap."""
        rise = _signed(stamp - self.suspect)
        difference = _signed(now - stamp)
        if not self.streak or rise < -self.patience:
            self.streak = 1
            self.least = difference
            self.run = 0
            self.is_new_count = False
        elif rise > 0:
            self.streak = min(self.streak + (now != self.suspected_at), self.patience + 1)
            self.least = min(self.least, difference)
            self.run = self.run + rise if rise == self.spacing else 0
        else:
            return
        self.suspect = stamp
        self.suspected_at = now

    def _repeats(self, stamp: int, sent: int, now: int) -> bool:
        """Tell whether a run of stamps is too long for any gap among those that came before.

        A network may deliver a message twice, so the count must also be young, or far back.
        """
        if not self.spacing or sent < self.first or (sent - self.first) % self.spacing:
            return False
        is_young = stamp % WRAP <= now - self.latest
        is_far_back = self.latest - sent > FAR_BACK * self.patience
        run = min(self.run, sent - self.first)
        return (
            stamp == self.suspect
            and run + self.spacing >= self.widest
            and (is_young or is_far_back)
        )


class FloodingReceiver(EstimatingReceiver):
    """The age of the estimate that an agent holds, and any fresher one of this sample."""

    implementation: FloodingImplementation

    def __init__(
        self, implementation: FloodingImplementation, names: list[str], sample: int, started: bool
    ) -> None:
        super().__init__(implementation, names, sample, started)
        settings = implementation.patience, implementation.timeless, sample
        self.clocks = [SenderClock(*settings) for _ in implementation.heard]
        self.age = self.fresh_age = implementation.first_age
        self.fresh: Array | None = None

    def message(self, signals: Array, sent: Array, waiting: bool) -> Array:
        """Return the estimate with its age, and any value."""
        message = np.append(signals[self.places["estimate"]], self.age)
        return np.append(message, sent) if self.implementation.sends_value else message

    def receive(self, place: int, message: ArrayLike, sample: int | None) -> bool:
        """Take a message, and tell whether it was sound and brought anything new."""
        heard = self.implementation.heard
        clock = self.clocks[place]
        now = self.mailbox.sample
        size = len(self.predictor.step)
        from_leader = heard[place] == LEADER
        if from_leader:
            entries = np.append(self.of_leader(message), 0)
        elif (entries := numbers(message).ravel()).size != self.implementation.message_size:
            return False
        stamps = numbers(now - clock.offset if sample is None else sample).ravel().tolist()
        age = float(entries[size])
        sound = is_moderate(entries) and -1 <= age <= OLDEST and age % 1 == 0
        if not (sound and len(stamps) == 1 and stamps[0].is_integer()):
            return False
        lag, newest = clock.lag(int(stamps[0]), now)
        if lag < 0 or clock.has_restarted:
            return False
        used = self._offer(entries[:size], age, lag)
        if self.implementation.sends_value and not from_leader:
            # Among the values, the estimate stands first, whether or not the leader is heard.
            used |= self.mailbox.put(place + (heard[0] != LEADER), entries[size + 1 :], now - lag)
        return newest or used

    def _offer(self, estimate: Array, age: float, lag: int) -> bool:
        """Keep an estimate that had this age `lag` samples ago, if it is the freshest."""
        total = min(int(age) + lag, OLDEST)
        if age < 0 or 0 <= self.fresh_age <= total:
            return False
        present = self.predictor.ahead(self._without_expired(estimate, total), lag)
        if usable := is_moderate(present):
            self.fresh = present
            self.fresh_age = total
        return usable

    def _without_expired(self, estimate: Array, age: int) -> Array:
        return self.predictor.without_expired(estimate, age, self.implementation.agent)

    def restarted(self, place: int) -> None:
        """Ignore the sender's messages until the clocks are resynchronised."""
        self.clocks[place].has_restarted = True
        self.clocks[place].streak = 0

    def _keep_reference(self, reference: Array) -> None:
        self.mailbox.values[self.mailbox.sample % len(self.mailbox.values), 0] = reference

    def error(self, signals: Array, local: Array) -> Array:
        """Return the virtual error, in which the estimate stands in for each missing value."""
        held = self.estimate(signals, local)
        fresh = signals[self.places["fresh"]] = held if self.fresh is None else self.fresh
        self._keep_reference(fresh[:: self.predictor.order])
        then, values, arrived = self.mailbox.due(local)
        return np.asarray(
            then - self.mailbox.weights @ np.where(arrived[:, None], values, values[0])
        )

    def advance(self, signals: Array, local: Array, waiting: bool) -> None:
        """Go on to the next sample. While it is `waiting`, what has come is forgotten."""
        if waiting:
            self._keep_reference(local)  # its own motion, as before any message
        age = self.age if waiting else self.fresh_age
        held = signals[self.places["estimate"]]
        self.age = self.fresh_age = min(age + 1, OLDEST) if age >= 0 else -1
        held[:] = self._without_expired(held, self.age)
        self.fresh = None
        super().advance(signals, local, waiting)
