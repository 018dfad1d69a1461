"""All that one agent runs, as data. The running controller and the C are both made from it.

Once a sample, with each name on the left an output of the block:

    u = clip(wanted - schedule(recovery))    `wanted` is the block's u, which knows no limit
    cut = u - wanted
    message = ...
    error = own - mean of the messages       both from `delay` samples ago
    state, recovery, fade = ...              for the next sample

Under a law that predicts, `news` is a state too, which moves on from the `fresh` news of a sample.
`fade` is the part of the control at a start that the internal model could not hold.
"""

from typing import NamedTuple

import numpy as np

from control_rcorp.laws.following import ALONE, SampledFollowing
from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.loop.node import Group, closed
from control_rcorp.network.limits import Limits
from control_rcorp.numerics.block import Block, Sum
from control_rcorp.runtime.anti_windup import GainSchedule, recovery_equations
from control_rcorp.runtime.bumpless import BumplessTransfer, bumpless_transfer
from control_rcorp.runtime.freshest import Relaying
from control_rcorp.support.types import Array, Stack


def controller_block(group: Group, K: Stack, limited: bool) -> Block:
    """Return the controllers of a group, with anti-windup if they are `limited`."""
    block = closed(group.controller | group.unclipped, K)
    return block | recovery_equations(group) if limited else block


def schedule_of(group: Group, K: Stack, limits: Limits | None) -> GainSchedule | None:
    """Return the anti-windup of a group of one agent, or None if no limit binds it."""
    (i,) = group.agents
    if limits is None or not limits.bind(i):
        return None
    return GainSchedule.of(group, closed(group.node, K), *(side[i][None] for side in limits))


class Implementation(NamedTuple):
    """An agent's block, limits and start, and whom it hears."""

    block: Block
    schedule: GainSchedule | None
    transfer: BumplessTransfer
    senders: tuple[int, ...]  # whose values it compares
    weights: Array  # of those
    delay: int
    relay: Relaying | None
    ranging: SampledFollowing | None  # the law, if the agent has a range sensor

    @classmethod
    def of(cls, loop: ClosedLoop, limits: Limits | None, i: int) -> "Implementation":
        """Return agent i's implementation."""
        loop.problem.topology.require_virtual_errors()
        group, K = loop.group_of(i)
        schedule = schedule_of(group, K, limits)
        transfer = bumpless_transfer(group, K)
        block = controller_block(group, K, schedule is not None) | transfer.fading
        problem, relay = loop.problem, None
        if predictor := problem.predictor:
            block |= {"news+": {"fresh": predictor.step}}
            heard, terms = problem.topology.graph.senders(i)[0], problem.leader.terms
            same = all(term.F is not None and len(term.F) == 1 for term in terms)
            delay = int(problem.reception.delays[i])
            kind = problem.law.compares, same, problem.law.follows
            relay = Relaying(predictor, tuple(heard.tolist()), delay, *kind)
        further = [f"{name}+" for name in block.states if name not in group.states]
        further += [
            name for name in ("report", "surprise", "unmodelled", *ALONE) if name in block.equations
        ]
        block = block.realised(group.states, [*further, "u", "own", "message"]).take(0)
        senders, weights = loop.problem.topology.senders(i)
        mail = tuple(senders.tolist()), weights, group.delay, relay
        return cls(
            block, schedule, transfer, *mail, problem.following if "ahead" in block.sizes else None
        )

    @property
    def heard(self) -> tuple[int, ...]:
        """Whose messages it gets."""
        return (self.relay or self).senders

    @property
    def kept(self) -> list[str]:
        """The signals that a controller holds: its states, and what `control` has found."""
        found = ["ahead", "relief"] * bool(self.ranging) + ["cut"] * (self.schedule is not None)
        return [*self.block.states, "measurement", *found]

    @property
    def sent(self) -> str:
        """The output of the block that goes into its message."""
        return "report" if "report" in self.block.equations else "message"

    def priming(self, started: bool) -> dict[str, Sum]:
        """Return what states gain at the first control, from the signals of that sample.

        After a start from a measurement, the range filter takes its first reading as it is, and
        what that adds to the control fades in. Without one, the estimate of the bias must begin at
        zero, wherever the plant is.
        """
        signal = "surprise" if started else "unmodelled"
        return {
            state: {source: X @ Y for source, Y in self.block.terms(signal).items()}
            for state, X in self.transfer.priming.get(signal, {}).items()
        }

    @property
    def message_needs_control(self) -> bool:
        """Whether the message depends on this sample's measurement."""
        return not {"measurement", "cut"}.isdisjoint(self.block.terms(self.sent))

    def within_limits(self, control: Array) -> Array:
        """Clip a control."""
        if self.schedule is None:
            return control
        return np.clip(control, self.schedule.lower[:, 0], self.schedule.upper[:, 0])
