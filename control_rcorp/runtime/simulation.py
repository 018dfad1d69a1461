"""Every agent's running controller at once, closed around the true plants."""

import numpy as np

from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.runtime.implementation import controller_block
from control_rcorp.runtime.limiter import Limiter, limit_states
from control_rcorp.runtime.plants import PlantSimulator, Ports
from control_rcorp.runtime.scenario import Scenario
from control_rcorp.support.types import Array


class Simulator(PlantSimulator):
    """The controllers of a regulator are a part of the block, so each step takes them all."""

    def __init__(self, loop: ClosedLoop, limiter: Limiter | None, scenario: Scenario) -> None:
        interconnection = loop.interconnection
        loop.problem.topology.require_virtual_errors()
        limits = limiter.limits if limiter else None
        agents = [
            (group.surroundings | controller_block(group, K, limits), group.node_states)
            for group, K in zip(interconnection.groups, loop.stacked_gains, strict=True)
        ]
        ports = Ports((), ("difference",), ("u", "local", "message"))
        if limiter:
            states = limit_states(limits)
            outputs = (*ports.outputs, "outlook", *(f"{name}+" for name in states))
            ports = Ports(states, (*ports.inputs, *limiter.inputs), outputs)
        super().__init__(interconnection, scenario, agents, ports)
        watched = ["e", *interconnection.further_errors, "local", loop.problem.law.sent]
        self.watched = list(self.block.places(watched).values())
        self.wanted = self.block["u", self.names]
        self.outputs = self.block[watched, self.names]
        self.limit = limiter and limiter.connected(self.block, self.names)
        # The controls of the sample before, which come after `recovery` among the states.
        self.last = slice(0)
        if limiter:
            self.last = slice(self.places["recovery"].stop, self.update.shape[0])
        self.restart(np.zeros(interconnection.order))

    def restart(self, state: Array, sample: int = 0) -> None:
        """Continue from a state in the order of `Regulator.closed_loop`, or from a full one.

        A full state also holds the anti-windup's states, the controls on their way, the exchange's
        memory, and with limits the last controls.
        """
        order = self.interconnection.state_order
        self.sample = sample
        self.signals = np.zeros(self.update.shape[1])
        self.signals[: len(order)][order] = state[: len(order)]
        self.queue = np.zeros((self.scenario.input_delay, self.wanted.shape[0]))
        self.exchange.restart(state[len(order) : self.interconnection.order], sample)
        if len(state) > self.interconnection.order:
            ends = np.cumsum([self.plant_order, self.queue.size, self.exchange.memory_size])
            recovery, queue, memory, last = np.split(state[self.interconnection.order :], ends)
            self.exchange.resume(memory)
            self.queue = np.roll(queue.reshape(self.queue.shape), sample, axis=0)
            if self.limit:
                self.signals[self.places["recovery"]] = recovery
                self.signals[self.last] = last

    def state(self) -> Array:
        """Return what `restart` takes. It is a full state only where the rest would not do."""
        state = self.signals[self.interconnection.state_order]
        state = np.r_[state, self.exchange.protocol_state(self.sample)]
        rest = self.signals[self.places["recovery"]] if self.limit else np.zeros(self.plant_order)
        memory = self.exchange.memory(self.sample)
        last = self.signals[self.last]
        if not (self.queue.size or rest.any() or memory.any() or "last_wanted" in self.places):
            return state
        return np.r_[state, rest, np.roll(self.queue, -self.sample, axis=0).ravel(), memory, last]

    def _step(self, leader: Array, load: Array | None) -> tuple[Array, Array]:
        signals = self.signals
        places = self.places
        self.exchange.deliver(signals)
        u = self.limit(signals) if self.limit else self.wanted @ signals
        self._drive(u, load)
        outputs = self.outputs @ signals
        count = len(self.interconnection.controls)
        *errors, local, messages = (outputs[place].reshape(count, -1) for place in self.watched)
        differences = self.exchange.differences(self.sample, local, messages, leader)
        signals[places["difference"]] = differences.ravel()
        return np.array(errors), u
