"""An agent's messages, kept until the sample at which it compares them with its own value."""

import numpy as np

from control_rcorp.support.arguments import is_moderate
from control_rcorp.support.types import Array

AHEAD = 4  # samples by which a sender's count may lead the receiver's
WRAP = 2**32  # sample numbers are compared modulo this, as a uint32_t does


class Mailbox:
    """A ring with a slot for each sample, from `delay` ago to `AHEAD` to come."""

    def __init__(self, weights: Array, delay: int, outputs: int, sample: int) -> None:
        self.weights, self.delay, self.sample, self.age = weights, delay, sample, 0
        slots = delay + 1 + AHEAD
        self.own = np.zeros((slots, outputs))
        self.values = np.zeros((slots, len(weights), outputs))
        self.arrived = np.zeros((slots, len(weights)), bool)

    def put(self, place: int, value: Array, sample: int) -> bool:
        """Keep a message from the sender at this place, and tell whether it was of any use."""
        lead = (sample - self.sample + self.age) % WRAP - self.age
        slot = (self.sample + lead) % len(self.own)
        if lead > AHEAD or self.arrived[slot, place] or not is_moderate(value):
            return False
        self.values[slot, place], self.arrived[slot, place] = value, True
        return True

    def error(self, own: Array, reference: Array | None = None) -> Array:
        """Return the virtual error that is due, given the agent's own value of this sample.

        A `reference` from the news takes the leader's place, and that of each missing value.
        """
        slot = (self.sample - self.delay) % len(self.own)
        if reference is not None:
            self.values[self.sample % len(self.own), 0] = reference
            values = np.where(self.arrived[slot, :, None], self.values[slot], self.values[slot, 0])
            return np.asarray((self.own[slot] if self.delay else own) - self.weights @ values)
        weights = self.weights * self.arrived[slot]
        if not (total := sum(weights.tolist())):
            return np.zeros_like(own)
        differences = (self.own[slot] if self.delay else own) - self.values[slot]
        return np.asarray(weights.dot(differences) / total)

    def advance(self, own: Array) -> None:
        """Go on to the next sample."""
        self.own[self.sample % len(self.own)] = own
        self.arrived[(self.sample - self.delay) % len(self.own)] = False
        self.sample, self.age = self.sample + 1, min(self.age + 1, self.delay)
