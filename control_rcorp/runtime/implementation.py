"""All that one agent runs, as data. The running controller and the C are both made from it.

Once a sample, with each name on the left an output of the block:

    u = limited(wanted, recovery)            `wanted` is the block's u, which knows no limit
    saturation_error = u - wanted
    message = ...
    error = local - mean of the messages     both from `delay` samples ago
    state, recovery, fade = ...              for the next sample

`fade` is the part of the control at a start that the internal model could not hold.
"""

import numpy as np

from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.loop.node import Group, closed
from control_rcorp.network.limits import Limits
from control_rcorp.numerics.block import Block, Equations, Sum
from control_rcorp.runtime.bumpless import Start
from control_rcorp.runtime.limiter import Limiter, limit_equations
from control_rcorp.support.display import counted
from control_rcorp.support.types import Array, Stack


def controller_block(group: Group, K: Stack, limits: Limits | None) -> Block:
    """Return the controllers of a group, with anti-windup if they have limits."""
    block = closed(group.controller | group.unclipped, K)
    return block if limits is None else block | limit_equations(group, limits)


class Implementation:
    """An agent's block, limits and start, and whom it hears, under the default law."""

    template = "{% extends base %}"  # of its C, in Jinja2; `base` is that of the header or source
    transient: tuple[str, ...] = ("output", "error")  # the signals that last for one call

    def __init__(self, loop: ClosedLoop, limits: Limits | None, i: int) -> None:
        self.problem = loop.problem
        self.agent = i
        law = loop.problem.law
        self.problem.topology.require_virtual_errors()
        group, K = loop.group_of(i)
        self.limiter = limits and Limiter.of_agent(group, K, limits)
        self.transfer = law.part(Start)(group, K).transfer()
        block = controller_block(group, K, limits) | self.transfer.fading
        block |= self.further_equations()
        block |= _prediction(group, limits is not None)
        further = [f"{name}+" for name in block.states if name not in group.states]
        outputs = (law.sent, "outlook", "predicted_measurement", *law.runtime_outputs)
        further += [name for name in outputs if name in block.equations]
        self.block = block.realised(group.states, [*further, "u", "local", "message"]).take(0)
        self.delay = group.delay
        self.sent = law.sent
        self.heard = tuple(self.problem.known_graph.senders(i)[0].tolist())
        self.weights = self.mailbox_weights()
        self.observer = loop.observers[i] if loop.observers else None

    def mailbox_weights(self) -> Array:
        """Return the weight of each value that its mailbox keeps."""
        return self.problem.known_graph.senders(self.agent)[1]

    def further_equations(self) -> Equations:
        """Return those of the states that the protocol keeps in a running controller."""
        return {}

    @property
    def kept(self) -> list[str]:
        """The signals that a controller holds: its states, and what `control` has found."""
        return [*self.block.states, "measurement", *(self.limiter.inputs if self.limiter else ())]

    @property
    def value_size(self) -> int:
        """The numbers in each value that the mailbox keeps."""
        return self.block.sizes["message"]

    @property
    def message_size(self) -> int:
        """The numbers in an agent's message."""
        return self.value_size

    @property
    def transit_time(self) -> str:
        """How long a message may take, in words."""
        return counted(self.delay, "sample")

    def priming(self, started: bool) -> dict[str, Sum]:
        """Return what states gain at the first control, from the signals of that sample."""
        gains = self.block | {f"{s} gains": X for s, X in self.transfer.priming[started].items()}
        return {state: gains.terms(f"{state} gains") for state in self.transfer.priming[started]}

    @property
    def message_needs_control(self) -> bool:
        """Whether the message depends on this sample's measurement."""
        return not {"measurement", "saturation_error"}.isdisjoint(self.block.terms(self.sent))

    def within_limits(self, control: Array) -> Array:
        """Clip a control."""
        if self.limiter is None:
            return control
        return np.clip(control, self.limiter.lower, self.limiter.upper)


def _prediction(group: Group, is_limited: bool) -> Equations:
    """Return the measurement that an observer expects, if no control of this sample reaches it."""
    if group.observer is None or (group.sensors is None and group.plant.D.any()):
        return {}
    states = ["xhat", "recovery"] if is_limited else ["xhat"]
    return {"predicted_measurement": dict.fromkeys(states, group.plant.sensed(group.sensors))}
