"""What an agent makes of the news that comes in, under a law that passes it on.

An agent's message is its news, the age of that in samples or -1 if it has none, and then any value
of its own. The leader's is just its news. Under `Following` an agent sends its own motion in place
of the news that it holds.
"""

from typing import NamedTuple

import numpy as np

from control_rcorp.errors import ModelError
from control_rcorp.model.news import Predictor
from control_rcorp.model.topology import LEADER
from control_rcorp.runtime.mailbox import WRAP, Mailbox
from control_rcorp.support.arguments import is_moderate
from control_rcorp.support.display import counted
from control_rcorp.support.types import Array

PATIENCE = 16  # doubted messages, beyond the delay, that show a sender to have restarted
FAR_BACK = 8  # times as many samples behind its latest stamp, no message is just overtaken
OLDEST = 2**24  # ages stop here, where a float can still count them


def _signed(difference: int) -> int:
    return (difference + WRAP // 2) % WRAP - WRAP // 2


class Relaying(NamedTuple):
    """What an agent needs to pass the leader's news on."""

    predictor: Predictor
    senders: tuple[int, ...]
    delay: int  # of its links
    compares: bool  # whether its message holds its value too
    one_for_all: bool  # whether one row of the leader's serves every output
    follows: bool  # whether an agent sends its own motion, and not the news that it holds

    @property
    def first_age(self) -> int:
        """The age of the news at a start. A silence of the one ahead is counted from there."""
        return self.delay + 1 if self.follows else -1

    @property
    def timeless(self) -> bool:
        """Whether the news stays as it is."""
        return self.predictor.order == 1 and self.predictor.step[0, 0] == 1

    @property
    def message_size(self) -> int:
        """The numbers in an agent's message."""
        news = len(self.predictor.step)
        return news + 1 + self.compares * news // self.predictor.order


class SenderClock:
    """How one sender's sample numbers compare with the agent's own.

    A stamp is taken at its word, but doubted if it is in the future or looks like a new count. If
    doubted stamps go on rising for `patience` samples with no trusted one in between, the sender's
    count is matched to the agent's, by the quickest of them.
    """

    def __init__(self, patience: int, timeless: bool) -> None:
        """News is `timeless` if it is constant, so that only its order matters."""
        self.patience, self.timeless, self.heard = patience, timeless, False
        self.offset = self.latest = self.usual_lag = 0
        self.streak = self.suspect = self.suspected_at = self.least = 0

    def lag(self, stamp: int, now: int) -> tuple[int, bool]:
        """Return how long ago a message was sent, and whether it is the sender's newest."""
        lag = _signed(now - stamp - self.offset)
        if self._doubts(stamp, lag, now):
            rise, difference = _signed(stamp - self.suspect), _signed(now - stamp)
            if not self.streak or rise < -self.patience:
                self.streak, self.suspect, self.suspected_at, self.least = 1, stamp, now, difference
            elif rise > 0:
                self.streak += now != self.suspected_at
                self.suspect, self.suspected_at = stamp, now
                self.least = min(self.least, difference)
            if self.streak <= self.patience:
                return lag, False
            self.offset = 0 if 0 <= self.least <= self.patience else self.least
            lag = _signed(difference - self.offset)
        elif self.heard and now - lag <= self.latest:
            return lag, False
        self.heard, self.latest, self.usual_lag, self.streak = True, now - lag, lag, 0
        return lag, True

    def _doubts(self, stamp: int, lag: int, now: int) -> bool:
        if lag < 0 or (self.timeless and lag > self.patience):
            return True
        began_since = stamp % WRAP <= now - self.latest  # a count from 0, since it was last heard
        far_back = self.latest - (now - lag) > FAR_BACK * self.patience
        return self.heard and lag > self.usual_lag + self.patience and (began_since or far_back)


class FreshestNews:
    """The age of the news that an agent holds, and any fresher news of this sample."""

    def __init__(self, relay: Relaying, mailbox: Mailbox) -> None:
        self.relay, self.mailbox, self.size = relay, mailbox, len(relay.predictor.step)
        self.clocks = [SenderClock(PATIENCE + relay.delay, relay.timeless) for _ in relay.senders]
        self.age = self.fresh_age = relay.first_age
        self.fresh: Array | None = None
        self.reliance = 0.0

    def put(self, slot: int, message: object, sample: object) -> bool:
        """Take a message, and tell whether it was sound and brought anything new."""
        relay, clock, now = self.relay, self.clocks[slot], self.mailbox.sample
        entries, from_leader = _numbers(message), relay.senders[slot] == LEADER
        if from_leader:
            entries = np.concatenate([_leader_news(entries, relay), [0]])
        elif (entries := entries.ravel()).size != relay.message_size:
            return False
        stamps = _numbers(now - clock.offset if sample is None else sample).ravel().tolist()
        age = float(entries[self.size])
        sound = is_moderate(entries) and -1 <= age <= OLDEST and age % 1 == 0
        if not (sound and len(stamps) == 1 and stamps[0].is_integer()):
            return False
        lag, newest = clock.lag(int(stamps[0]), now)
        if lag < 0:
            return False
        used = self._offer(entries[: self.size], age, lag)
        if relay.compares and not from_leader:
            # Among the values, the news stands first, whether or not the leader is heard.
            place = slot + (relay.senders[0] != LEADER)
            used |= self.mailbox.put(place, entries[self.size + 1 :], now - lag)
        return newest or used

    def _offer(self, news: Array, age: float, lag: int) -> bool:
        """Keep news that was of this age `lag` samples ago, and tell whether it is the freshest."""
        total = min(int(age) + lag, OLDEST)
        if age < 0 or 0 <= self.fresh_age <= total:
            return False
        predictor = self.relay.predictor
        present = predictor.ahead(predictor.without_expired(news, total), lag)
        if usable := is_moderate(present):
            self.fresh, self.fresh_age = present, total
        return usable

    def advance(self, used: bool) -> None:
        """Go on to the next sample. Fresh news that was not `used` is forgotten."""
        age = self.fresh_age if used else self.age
        self.age = self.fresh_age = min(age + 1, OLDEST) if age >= 0 else -1
        self.fresh = None
        if self.relay.follows:
            self.reliance = float(self.relay.predictor.reliance(self.reliance, self.age))


def _numbers(message: object) -> Array:
    """Return a message as floats of any shape and size, or NaN if it is something else."""
    try:
        array = np.asarray(message)
    except ValueError:
        return np.array(np.nan)
    usable = array.dtype.kind in "iuf" and not np.ma.is_masked(message)
    return array.astype(float) if usable else np.array(np.nan)


def _leader_news(given: Array, relay: Relaying) -> Array:
    """Return the leader's message as flat news."""
    q = relay.predictor.order
    p = len(relay.predictor.step) // q
    if given.ndim == 0 and np.isnan(given):
        return np.full(p * q, np.nan)
    if given.ndim < 2:
        given = given.reshape(p, -1) if given.size % p == 0 < given.size else given.reshape(1, -1)
    fits = given.ndim == 2 and (len(given) == p or (relay.one_for_all and len(given) == 1))
    if relay.follows and not fits:
        raise ModelError(
            f"The leader's message has shape {given.shape}, but it needs ({p}, 2) to ({p}, {q}): a "
            "row for each output, with the leader's value and its time derivatives."
        )
    if not fits:
        raise ModelError(
            f"The leader's message has shape {given.shape}, but it needs ({p}, {q}): a row for "
            "each output, with the reference and its time derivatives. exosystem.derivatives(t, "
            f"{p}) gives it."
        )
    given = all_derivatives(given, q, relay.follows, "The leader's message")
    return given.repeat(p // len(given), axis=0).ravel()


def all_derivatives(values: Array, q: int, follows: bool, name: str) -> Array:
    """Return the q columns that a prediction needs. A platoon takes those past the rate as zero."""
    given = values.shape[1]
    if follows and not 2 <= given <= q:
        raise ModelError(
            f"{name} has {counted(given, 'column')} for each output, but Following needs two to "
            "four: the value and its rate, and if they are known the next two derivatives."
        )
    if follows:
        return np.concatenate([values, *[0 * values[:, :1]] * (q - given)], axis=1)
    if given < q:
        missing = f"derivative {given}" if given == q - 1 else f"derivatives {given} to {q - 1}"
        raise ModelError(
            f"{name} has {counted(given, 'column')} for each output, but this exosystem needs "
            f"{q}: the reference and {counted(q - 1, 'time derivative')}. It lacks {missing}, "
            "where the first is the speed. exosystem.derivatives(t) gives them all."
        )
    return values[:, :q]
