"""What a running controller does with messages. Each is kept until its sample is due."""

import numpy as np
from numpy.typing import ArrayLike

from control_rcorp.errors import ModelError
from control_rcorp.runtime.implementation import Implementation
from control_rcorp.support import arguments
from control_rcorp.support.types import Array

AHEAD = 4  # samples by which a sender's count may lead the receiver's
MISSING = "missing"  # what a user gives in place of a reading
WRAP = 2**32  # sample numbers are compared modulo this, as a uint32_t does


class Mailbox:
    """A ring with a slot for each sample, from `delay` ago to `AHEAD` to come."""

    def __init__(self, weights: Array, delay: int, outputs: int, sample: int) -> None:
        self.weights = weights
        self.delay = delay
        self.sample = sample
        self.age = 0
        slots = delay + 1 + AHEAD
        self.local = np.zeros((slots, outputs))
        self.values = np.zeros((slots, len(weights), outputs))
        self.arrived = np.zeros((slots, len(weights)), bool)

    def put(self, place: int, value: Array, sample: int) -> bool:
        """Keep a message from the sender at this place, and tell whether it was of any use."""
        lead = (sample - self.sample + self.age) % WRAP - self.age
        slot = (self.sample + lead) % len(self.local)
        if lead > AHEAD or self.arrived[slot, place] or not arguments.is_moderate(value):
            return False
        self.values[slot, place] = value
        self.arrived[slot, place] = True
        return True

    def due(self, local: Array) -> tuple[Array, Array, Array]:
        """Return the values to compare now: the agent's, the senders', and whether each arrived.

        `local` is the agent's value of this sample.
        """
        slot = (self.sample - self.delay) % len(self.local)
        return self.local[slot] if self.delay else local, self.values[slot], self.arrived[slot]

    def error(self, local: Array) -> Array:
        """Return the agent's value less the weighted mean of those that arrived, or else zero."""
        local, values, arrived = self.due(local)
        weights = self.weights * arrived
        total = sum(weights.tolist())
        if not total:
            return np.zeros_like(local)
        return np.asarray(weights.dot(local - values) / total)

    def advance(self, local: Array) -> None:
        """Go on to the next sample."""
        self.local[self.sample % len(self.local)] = local
        self.arrived[(self.sample - self.delay) % len(self.local)] = False
        self.sample, self.age = self.sample + 1, min(self.age + 1, self.delay)


class Receiver:
    """The part of a running controller that the law decides. It works on the signal vector."""

    def __init__(
        self, implementation: Implementation, names: list[str], sample: int, started: bool
    ) -> None:
        """Take the names of those signals, and whether the start was from a measurement."""
        self.implementation = implementation
        self.places = implementation.block.places(names)
        weights = implementation.weights
        delay = implementation.delay
        self.mailbox = Mailbox(weights, delay, implementation.value_size, sample)

    def read_sensor(self, signals: Array, ahead: ArrayLike | None) -> None:
        """Put in what `control` was given beside the measurement."""
        if ahead is not None:
            raise ModelError(
                "This agent has no range sensor, so it cannot use ahead. Leave that out, or design "
                "with law=Following(time_gap, range_noise=...)."
            )

    def prepare(self, signals: Array) -> None:
        """Put in the law's nonlinear inputs, just before the control."""

    def message(self, signals: Array, sent: Array, waiting: bool) -> Array:
        """Return the message, given what the law's block sends."""
        return sent

    def receive(self, place: int, message: ArrayLike, sample: int | None) -> bool:
        """Take a message from the sender at this place, and tell whether it was of any use."""
        entries = arguments.raw_vector(message, "value", self.implementation.value_size)
        if isinstance(sample, float | np.floating) and not np.isfinite(sample):
            return False
        if sample is None:
            sample = self.mailbox.sample
        return self.mailbox.put(place, entries, arguments.integer(sample, "sample", -(2**63)))

    def restarted(self, place: int) -> None:
        """Take note that the sender at this place has begun a new count."""
        raise ModelError(
            "Under this law agents compare messages of the same sample, so no count can be "
            "matched. Start the sender with the network's count, as sample=."
        )

    def error(self, signals: Array, local: Array) -> Array:
        """Return the virtual error of this sample, and put in whatever else the update reads."""
        return self.mailbox.error(local)

    def advance(self, signals: Array, local: Array, waiting: bool) -> None:
        """Go on to the next sample. While an observer is `waiting`, no error was asked for."""
        self.mailbox.advance(local)
