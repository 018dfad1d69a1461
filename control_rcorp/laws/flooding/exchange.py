"""The estimates of a whole simulated network: what each agent holds, and what is on its way."""

import numpy as np

from control_rcorp.errors import SizeError
from control_rcorp.laws.flooding.routes import Routes
from control_rcorp.network.problem import Problem
from control_rcorp.runtime.channel_model import ChannelModel
from control_rcorp.runtime.exchange import Exchange
from control_rcorp.support.types import Array

NONE = -(2**36)  # the stamp of an agent that has no estimate
MOST_VALUES = 50_000_000  # on their way at one time


class FloodingExchange(Exchange):
    """Every agent's `FloodingReceiver` at once.

    A stamp is the sample at which the leader sent a message, counted from the start of the run. A
    ring holds, for each receiver and each sample to come, the freshest message that is due then.
    """

    inputs: tuple[str, ...] = ("estimate",)

    def __init__(self, problem: Problem, channels: ChannelModel) -> None:
        super().__init__(problem, channels)
        self.routes = problem.law.part(Routes)(problem)
        self.count = len(problem)
        self.predictor, self.step = self.routes.predictor, self.routes.predictor.step
        self.length = 1 + max(channels.longest_transit, self.routes.delays.max())
        if self.length * self.count * len(self.step) > MOST_VALUES:
            raise SizeError(
                f"A message takes up to {self.length - 1:,} samples, which is too long to simulate "
                "for this network. Check the unit against dt, or give such messages as lost."
            )

    @property
    def is_linear(self) -> bool:
        """Whether every message does just what it does in the linear loop."""
        return self.channels.is_as_declared

    def transits(self, sample: int) -> tuple[Array, Array]:
        """Return those of the channels."""
        return self.channels.transits(sample)

    def notes(self) -> list[str]:
        """Return none: a late message is still used."""
        return []

    def _first_stamps(self) -> tuple[Array, Array]:
        """Return the age of each agent's messages in the linear loop, and its first stamp."""
        ages = np.nan_to_num(self.routes.tree[0], posinf=0).astype(int)
        return ages, np.where(self.estimates.any(axis=1), -1 - ages, NONE)

    def restart(self, protocol_state: Array, sample: int) -> None:
        """Continue from the slots of the linear loop, with the ages that they have there."""
        routes = self.routes
        slots = protocol_state.reshape(-1, len(self.step))
        self.first = sample
        self.estimates = slots[routes.held]
        ages, self.stamps = self._first_stamps()
        self.due = np.zeros((self.length, *self.estimates.shape))
        self.due_stamps = np.full((self.length, self.count), NONE)
        for wait in range(routes.delays.max()):
            late = np.flatnonzero(routes.delays > wait)
            coming = slots[routes.held[late] - 1 - wait]
            self.due[wait, late] = self.predictor.ahead(coming, wait)
            self.due_stamps[wait, late] = np.where(coming.any(axis=1), wait - ages[late], NONE)

    def protocol_state(self, sample: int) -> Array:
        """Return what `restart` takes. A slot with nothing fresher repeats the one after it."""
        routes = self.routes
        back = np.linalg.inv(self.step)
        slots = np.zeros((routes.held[-1] + 1, len(self.step)))
        slots[routes.held], best, stamps = self.estimates, self.estimates, self.stamps
        for wait in range(routes.delays.max()):
            place = (sample - self.first + wait) % self.length
            late = routes.delays > wait
            coming = self.due[place] @ np.linalg.matrix_power(back, wait).T
            best = np.where((self.due_stamps[place] > stamps)[:, None], coming, best)
            stamps = np.maximum(stamps, self.due_stamps[place])
            slots[routes.held[late] - 1 - wait] = best[late]
        return slots.ravel()

    def deliver(self, signals: Array) -> None:
        """Put in the estimates, if the controls use them."""
        if "estimate" in self.places:
            signals[self.places["estimate"]] = self.estimates.ravel()

    def _sent(self, now: int, messages: Array) -> tuple[Array, Array]:
        """Return what each agent sends on, and its stamp."""
        return self.estimates, self.stamps

    def differences(self, sample: int, local: Array, messages: Array, leader: Array) -> Array:
        """Send and receive for one sample, and return the newest virtual errors."""
        now = sample - self.first
        links, times = self.transits(sample)
        sent, stamps = self._sent(now, messages)
        predictor = self.predictor
        sent = np.vstack([sent, leader])
        stamps = np.append(stamps, now)
        senders = self.channels.shares.indices[links]
        receivers = self.channels.receivers[links]
        # One number orders the messages by their stamps, and still says who sent the best.
        ranks = (stamps * len(stamps) + np.arange(len(stamps))).take(senders)
        distinct = np.flatnonzero(np.bincount(times))
        for time in distinct.tolist():
            which = slice(None) if len(distinct) == 1 else times == time
            place = (now + time) % self.length
            best = np.full(self.count, NONE * len(stamps))
            np.maximum.at(best, receivers[which], ranks[which])
            stamp, sender = np.divmod(best, len(stamps))
            better = np.flatnonzero(stamp > self.due_stamps[place])
            usable = predictor.without_expired(sent[sender[better]], time, better)
            self.due[place, better] = predictor.ahead(usable, time)
            self.due_stamps[place, better] = stamp[better]

        place = now % self.length
        fresh = np.where(
            (self.due_stamps[place] > self.stamps)[:, None], self.due[place], self.estimates
        )
        self.stamps = np.maximum(self.stamps, self.due_stamps[place])
        ages = now + 1 - self.stamps
        self.estimates = predictor.without_expired(fresh @ self.step.T, ages, slice(None))
        reference = fresh[:, :: predictor.order]
        self.due_stamps[place] = NONE
        return np.asarray(local - self._compared(reference, messages, links, times))

    def _compared(self, reference: Array, messages: Array, links: Array, times: Array) -> Array:
        """Return what each agent compares its value with, given the reference that it estimates."""
        return reference
