"""The news of a whole simulated network: what each agent holds, and what is on its way."""

import numpy as np

from control_rcorp.errors import SizeError
from control_rcorp.loop.routes import Routes
from control_rcorp.runtime.traffic import Traffic
from control_rcorp.support.types import Array

NONE = -(2**36)  # the stamp of an agent that has no news
MOST_VALUES = 50_000_000  # on their way at one time


class NewsFlow:
    """Every agent's `FreshestNews` at once, for clocks that agree.

    A stamp is the sample at which the leader sent the news, counted from the start of the run. A
    ring holds, for each receiver and each sample to come, the freshest news that is due then.
    """

    def __init__(self, routes: Routes, traffic: Traffic) -> None:
        self.routes, self.traffic, self.step = routes, traffic, routes.predictor.step
        problem, self.count = routes.problem, len(routes.problem)
        self.follows = problem.law.follows
        self.length = 1 + max(traffic.longest_transit, routes.delays.max())
        if self.length * self.count * len(self.step) > MOST_VALUES:
            raise SizeError(
                f"A message takes up to {self.length - 1:,} samples, which is too long to simulate "
                "for this network. Check the unit against dt, or give such messages as lost."
            )
        # The weights of the virtual errors, with an entry for each link.
        self.weights, senders = traffic.shares.copy(), traffic.shares.indices
        ratios = problem.topology.M.sum(axis=1) / np.fmax(
            problem.topology.graph.M.sum(axis=1), 1e-300
        )
        self.shares = self.weights.data * ratios[traffic.receivers] * (senders < self.count)

    def restart(self, slots: Array, sample: int) -> None:
        """Continue from the slots of the linear loop, with the ages that they have there."""
        routes, slots = self.routes, slots.reshape(-1, len(self.step))
        self.first, agents = sample, np.arange(self.count)
        ages = np.nan_to_num(routes.tree[0], posinf=0).astype(int)
        self.news = slots[routes.held]
        self.stamps = np.where(self.news.any(axis=1), -1 - ages, NONE)
        if self.follows:  # a silence is counted from the start
            ages, self.stamps = routes.delays, -1 - routes.delays
        self.reliance = np.zeros(self.count)
        self.due = np.zeros((self.length, *self.news.shape))
        self.due_stamps = np.full((self.length, self.count), NONE)
        for wait in range(routes.delays.max()):
            own = agents[routes.delays > wait]
            coming = slots[routes.held[own] - 1 - wait]
            self.due[wait, own] = routes.predictor.ahead(coming, wait)
            self.due_stamps[wait, own] = np.where(coming.any(axis=1), wait - ages[own], NONE)

    def silences(self, sample: int) -> Array:
        """Return how much older each agent's news is than in the linear loop, and its reliance."""
        if not self.follows:
            return np.zeros(0)
        return np.r_[sample - self.first - self.stamps - self.routes.delays - 1, self.reliance]

    def resume(self, silences: Array) -> None:
        """Take up the `silences` of an earlier run, just after `restart`."""
        late, self.reliance = np.split(silences, 2)
        self.stamps = self.stamps - late.clip(-self.routes.delays, -NONE / 2).astype(int)
        before = self.news  # `slots` repeats the news where no message is on its way
        for wait in range(self.routes.delays.max()):
            same = np.isclose(self.due[wait], before, rtol=1e-12, atol=0).all(axis=1)
            self.due_stamps[wait, same], before = NONE, self.due[wait] @ self.step.T

    def slots(self, sample: int) -> Array:
        """Return what `restart` takes. A slot with nothing fresher repeats the one after it."""
        routes, back = self.routes, np.linalg.inv(self.step)
        slots = np.zeros((routes.held[-1] + 1, len(self.step)))
        slots[routes.held], best, stamps = self.news, self.news, self.stamps
        for wait in range(routes.delays.max()):
            place, own = (sample - self.first + wait) % self.length, routes.delays > wait
            coming = self.due[place] @ np.linalg.matrix_power(back, wait).T
            best = np.where((self.due_stamps[place] > stamps)[:, None], coming, best)
            stamps = np.maximum(stamps, self.due_stamps[place])
            slots[routes.held[own] - 1 - wait] = best[own]
        return slots.ravel()

    def differences(self, sample: int, own: Array, messages: Array, leader: Array) -> Array:
        """Send and receive for one sample, and return the newest virtual errors."""
        now, (links, times) = sample - self.first, self.traffic.transits(sample)
        sent, stamps = np.vstack([self.news, leader]), np.append(self.stamps, now)
        predictor = self.routes.predictor
        if self.follows:
            sent[:-1], stamps[:] = messages, now
        senders, receivers = self.traffic.shares.indices[links], self.traffic.receivers[links]
        # One number orders the messages by their stamps, and still says who sent the best.
        ranks = (stamps * len(stamps) + np.arange(len(stamps))).take(senders)
        distinct = np.flatnonzero(np.bincount(times))
        for time in distinct.tolist():
            which = slice(None) if len(distinct) == 1 else times == time
            place, best = (now + time) % self.length, np.full(self.count, NONE * len(stamps))
            np.maximum.at(best, receivers[which], ranks[which])
            stamp, sender = np.divmod(best, len(stamps))
            better = np.flatnonzero(stamp > self.due_stamps[place])
            usable = predictor.without_expired(sent[sender[better]], time)
            self.due[place, better] = predictor.ahead(usable, time)
            self.due_stamps[place, better] = stamp[better]

        place = now % self.length
        fresh = np.where(
            (self.due_stamps[place] > self.stamps)[:, None], self.due[place], self.news
        )
        self.stamps = np.maximum(self.stamps, self.due_stamps[place])
        self.news = predictor.without_expired(fresh @ self.step.T, now + 1 - self.stamps)
        if self.follows:
            self.reliance = predictor.reliance(self.reliance, now + 1 - self.stamps)
        reference, self.due_stamps[place] = fresh[:, :: predictor.order], NONE
        if not self.routes.problem.law.compares:
            return own - reference
        self.weights.data[:], timely = 0, self.traffic.in_time(links, times)
        self.weights.data[timely] = self.shares[timely]
        heard = self.weights @ np.vstack([messages, messages[:1]])
        return own - heard - (1 - self.weights.sum(axis=1))[:, None] * reference
