"""An interconnection with its gains: the one closed loop, from which every figure is read."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from control_rcorp.loop import spectrum
from control_rcorp.loop.interconnection import Interconnection
from control_rcorp.loop.node import Group, Observer, channel, closed
from control_rcorp.model.plant import Plant
from control_rcorp.network.problem import Problem
from control_rcorp.numerics import stacks
from control_rcorp.numerics.block import Block
from control_rcorp.numerics.contraction import Channel
from control_rcorp.numerics.sparse import dense
from control_rcorp.support.display import Tabulated
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Array, Stack

STABLE_RADIUS = 1 - 1e-12  # a computed radius above this may be a pole on the unit circle


class ClosedLoop:
    """Each agent under u = -K · feedback. Nothing is assembled until it is asked for."""

    def __init__(self, interconnection: Interconnection, stacked_gains: Sequence[Stack]) -> None:
        self.interconnection = interconnection
        self.problem = interconnection.problem
        self.stacked_gains = list(stacked_gains)

    @classmethod
    def of(
        cls, problem: Problem, gains: Sequence[Array], observers: Sequence[Observer] | None = None
    ) -> "ClosedLoop":
        """Close the loop, given a gain and perhaps an observer for each agent."""
        interconnection = Interconnection.with_observers(problem, observers or ())
        return cls(interconnection, interconnection.stacked(gains))

    @cached_property
    def gains(self) -> list[Array]:
        """Each agent's gain."""
        return self.interconnection.by_agent(self.stacked_gains)

    @cached_property
    def observers(self) -> list[Observer] | None:
        """Each agent's observer, or None for state feedback."""
        stacked = [
            map(Observer, *([None] * len(group.agents) if X is None else X for X in group.observer))
            for group in self.interconnection.groups
            if group.observer
        ]
        return self.interconnection.by_agent(stacked) if stacked else None

    def around(self, plants: Sequence[Plant]) -> "ClosedLoop":
        """Return the same controllers around true plants."""
        if plants is self.problem.plants:
            return self
        return ClosedLoop(self.interconnection.around(plants), self.stacked_gains)

    def without_observers(self) -> "ClosedLoop":
        """Return the same gains on the true states."""
        if not self.observers:
            return self
        return ClosedLoop(
            self.interconnection.observed([None] * len(self.stacked_gains)), self.stacked_gains
        )

    def on_each_graph(self) -> list["ClosedLoop"]:
        """Return the loop on its own graph, and then on each further one."""
        others = self.interconnection.on_other_graphs
        return [self, *(ClosedLoop(other, self.stacked_gains) for other in others)]

    def group_of(self, i: int) -> tuple[Group, Stack]:
        """Return one agent as a group with its gain, without the work for the others."""
        observer = self.observers[i] if self.observers else None
        return Group(self.problem, [i], observer), self.gains[i][None]

    @cached_property
    def nodes(self) -> list[Block]:
        """Each group's node under its gains."""
        return [
            closed(g.node, K)
            for g, K in zip(self.interconnection.groups, self.stacked_gains, strict=True)
        ]

    @cached_property
    def unconnected(self) -> Block:
        """The whole network, open at what the agents hear."""
        return closed(self.interconnection.nodes, self.interconnection.diagonal(self.stacked_gains))

    @cached_property
    def connected(self) -> Block:
        """The whole linear loop, open at what the law's protocol gives."""
        return self.unconnected | self.interconnection.heard

    @cached_property
    def system(self) -> Block:
        """The whole linear loop after the protocol's transient. It has the nodes' inputs, and v."""
        if self.interconnection.wiring.is_lasting:
            return self.augmented[0]
        return self.connected | self.interconnection.steady_protocol

    @cached_property
    def augmented(self) -> tuple[Block, Array]:
        """The loop with the protocol's states, and the indices that sort its states for users."""
        interconnection = self.interconnection
        order = self.interconnection.state_order
        if not interconnection.protocol:
            return self.system, order
        regulated = self.problem.law.regulated_output
        outputs = ["e", "y", "u", "message", *interconnection.further_errors, regulated]
        whole = (self.connected | interconnection.protocol).realised(["state", "protocol"], outputs)
        return whole, np.r_[order, np.arange(len(order), interconnection.order)]

    def steady_state(self) -> Array:
        """Return the X for which the state of a stable `system` tends to X v."""
        interconnection = self.interconnection
        F = self.problem.common_reference()
        if interconnection.wiring.is_lasting or not interconnection.is_agentwise:
            loop = self.system
        else:  # every error is zero, so each agent hears the reference
            heard = {"heard": {"v": interconnection.matrix(np.tile(F, (len(self.problem), 1)))}}
            loop = self.unconnected | {**heard, **interconnection.steady_protocol}
        return interconnection.lasting.steady_state(
            loop["state+", "state"], dense(loop["state+", "v"])
        )

    @cached_property
    def lag(self) -> Array:
        """The steady y less the reference, as a matrix on v, such as the gaps of a platoon."""
        if not self.interconnection.further_errors:
            return 0 * self.interconnection.F
        C = self.system["e", "state"]
        D = self.system["e", "v"]
        return np.asarray(C @ self.steady_state() + D @ self.interconnection.lasting.projection)

    def channels(self) -> list[Channel]:
        """Return each agent's T, from what it hears to what it sends."""
        return self.interconnection.by_agent(map(Channel, *channel(node)) for node in self.nodes)

    def stacked_state_feedback(self, agents: Sequence[int]) -> Channel:
        """Return `Group.state_feedback` for agents that could be one group."""
        return Group(self.problem, agents).state_feedback(np.array([self.gains[i] for i in agents]))

    def state_feedback(self, agents: Iterable[int]) -> list[Channel]:
        """Return `Group.state_feedback` for each of any agents."""
        chosen = list(agents)
        found: dict[int, Channel] = {}
        for alike in stacks.grouped(chosen, lambda i: self.group_numbers[i]):
            found.update(zip(alike, map(Channel, *self.stacked_state_feedback(alike)), strict=True))
        return [found[i] for i in chosen]

    @cached_property
    def group_numbers(self) -> list[int]:
        """The group of each agent."""
        return self.interconnection.by_agent([k] * len(K) for k, K in enumerate(self.stacked_gains))

    @guarded
    def poles(self) -> Array:
        """Return the whole loop's poles, or raise `SizeError` where they cannot be trusted."""
        self.problem.topology.require_virtual_errors()
        poles = spectrum.poles(self.interconnection.components, self.channels(), self.part)
        return np.concatenate([poles, self.interconnection.wiring.poles()])

    def part(self, agents: Iterable[int]) -> Any:
        """Return the state matrix among some agents, with any coupling and any observers."""
        x = self.interconnection.among(agents, "state")
        return self.system["state+", "state"][x][:, x]

    def radius(self) -> float:
        """Return the largest modulus of a pole."""
        return float(np.abs(self.poles()).max(initial=0))


class Regulating(Tabulated):
    """The part of a `Regulator` that the layers before it can know: it has a closed loop."""

    _loop: ClosedLoop


def loop_of(regulator: Regulating) -> ClosedLoop:
    """Return what the library knows of a user's regulator."""
    if not isinstance(regulator, Regulating):
        raise TypeError(
            f"regulator must be a control_rcorp.Regulator, not a {type(regulator).__name__}."
        )
    return regulator._loop
