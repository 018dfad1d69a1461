"""How messages join the agents' loops, if every message comes just as the links declare."""

from collections.abc import Container
from functools import cached_property

import numpy as np

from control_rcorp.model.topology import for_outputs
from control_rcorp.network.problem import Problem
from control_rcorp.numerics.block import Equations
from control_rcorp.support.types import Array


class Wiring:
    """The default law: each agent hears the mean of some outputs. Its signals are network-wide.

    Another law may keep a state, `protocol`, of what is on its way or has been estimated.
    The signal `leader` is the leader's message.
    """

    is_lasting = False  # whether that state outlasts a transient, so that every loop has it

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @cached_property
    def heard(self) -> Equations:
        """What every agent hears or senses of the others."""
        topology = self.problem.topology
        p = self.problem.p
        pinned = np.kron(topology.f[:, None], np.eye(p))
        return {"heard": {"message": for_outputs(topology.M, p), "leader": pinned}}

    @property
    def protocol(self) -> Equations:
        """The equations of that state, and of what it gives the agents."""
        return {}

    @property
    def sizes(self) -> Array:
        """The entries of that state that belong to each agent."""
        return np.zeros(len(self.problem), int)

    # Unless the state is lasting, it has a transient of finite length, and is left out after that.

    @property
    def arrivals(self) -> Array | None:
        """The sample at which the leader's first message reaches each agent, if it must wait."""
        return None

    @property
    def transient(self) -> int:
        """The length of the transient, in samples."""
        return 0 if self.arrivals is None else int(self.arrivals.max()) + 1

    @property
    def steady(self) -> Equations:
        """What the protocol gives the agents after its transient, from v."""
        return {}

    def steady_state(self) -> Array:
        """Return the protocol's state after its transient, as a matrix on v."""
        return np.zeros((0, len(self.problem.leader.A0)))

    def missing(self, signals: Container[str], samples: Array) -> tuple[list[str], Array]:
        """Return which of these signals it gives, and what they lack during the transient."""
        return [], np.zeros((0, len(samples)))

    def poles(self) -> Array:
        """Return the protocol's nonzero poles."""
        return np.zeros(0)
