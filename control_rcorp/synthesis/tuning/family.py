"""What a law or an observer gives the tuner: loops that depend on a few shared parameters."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.loop.coordinates import FEEDBACK, GainPort
from control_rcorp.loop.interconnection import Interconnection
from control_rcorp.support.types import Array

# A control counts as at most this many times stronger than the weakest, also if it has no limit.
# With more, its agent would hurry past its margins.
MOST_HEADROOM = 10
WEIGHT_STRIDE = 2  # in the logarithm of a weight or a variance of a Riccati equation


class GainFamily:
    """A point holds the logarithms of the parameters, and the first of them is a bandwidth."""

    shapes: Array  # points to scan the bandwidth from, the most promising first
    lower: Array
    upper: Array
    strides: Array  # a natural step in each parameter, or 0 for one that would do nothing
    ports: Sequence[GainPort] = (FEEDBACK,)  # whose entries the second stage may free
    prefers_first_shape = False  # whether that is kept as long as it meets the goals

    def __init__(self, interconnection: Interconnection, members: Sequence[Any]) -> None:
        """Take what the family keeps for each group of agents."""
        self.interconnection = interconnection
        self.members = list(members)
        # The log of how much of its limits each agent has to spare.
        self.headroom = np.zeros(len(interconnection.problem))

    def loop(self, point: Array) -> ClosedLoop:
        """Return the loop at a point. Its gains may be NaN."""
        raise NotImplementedError

    def with_headroom(self, headroom: Array) -> Self:
        """Return the family in which agents with headroom may be quicker, if it has such a knob."""
        return self

    def part(self, groups: Sequence[int]) -> Self | None:
        """Return the family of some groups, if their loops do not depend on the others."""
        if not self.interconnection.separable:
            return None
        part = copy.copy(self)
        chosen = [self.interconnection.groups[k] for k in groups]
        part.interconnection = self.interconnection.part(chosen)
        part.members = [self.members[k] for k in groups]
        part.headroom = self.headroom[np.concatenate([group.agents for group in chosen])]
        return part
