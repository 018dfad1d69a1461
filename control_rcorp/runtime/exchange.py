"""What the agents of a simulation make of their messages, all at once."""

from collections.abc import Sequence

import numpy as np

from control_rcorp.network.problem import Problem
from control_rcorp.numerics.block import Block, Equations
from control_rcorp.runtime.channel_model import ChannelModel
from control_rcorp.runtime.nonlinear import NonlinearPlant, Point
from control_rcorp.support.types import Array


class Exchange:
    """Every agent's `Receiver`, under the default law and with clocks that agree."""

    inputs: tuple[str, ...] = ()  # further signals of the simulator, for `sense` and `deliver`
    misfits: tuple[str, ...] = ()  # those that `add_misfits` puts in

    def __init__(self, problem: Problem, channels: ChannelModel) -> None:
        self.problem = problem
        self.channels = channels

    @property
    def is_linear(self) -> bool:
        """Whether every message does just what it does in the linear loop."""
        return self.channels.is_perfect

    def notes(self) -> list[str]:
        """Return what a user should know of these links."""
        return self.channels.notes()

    @property
    def equations(self) -> Equations:
        """What joins the agents without any message."""
        return {}

    def connect(self, block: Block, names: list[str]) -> None:
        """Take the simulator's block, and the names of the signals in its vector."""
        self.places = block.places(names)

    def restart(self, protocol_state: Array, sample: int) -> None:
        """Continue from the state that the linear loop has for the protocol."""

    def protocol_state(self, sample: int) -> Array:
        """Return what `restart` takes."""
        return np.zeros(0)

    @property
    def memory_size(self) -> int:
        """The entries of `memory`."""
        return 0

    def memory(self, sample: int) -> Array:
        """Return what the linear loop has no state for. On perfect links it is zero."""
        return np.zeros(0)

    def resume(self, memory: Array) -> None:
        """Take up the `memory` of an earlier run, just after `restart`."""

    def sense(self, signals: Array, leader: Array) -> None:
        """Put in what the law's sensors see of the leader, given its message."""

    def add_misfits(
        self, signals: Array, plants: Sequence[NonlinearPlant], point: Point, is_driven: bool
    ) -> None:
        """Put in what those sensors see of nonlinear plants, before or after they are driven."""

    def deliver(self, signals: Array) -> None:
        """Put in the further signals that the controls need."""

    def transits(self, sample: int) -> tuple[Array, Array]:
        """Return `ChannelModel.transits`, with the random numbers that `differences` would take."""
        return self.channels.transits_of_arrivals(sample)

    def differences(self, sample: int, local: Array, messages: Array, leader: Array) -> Array:
        """Send and receive for one sample, and return the newest virtual errors by agent."""
        return self.channels.differences(sample, local, messages, leader)
