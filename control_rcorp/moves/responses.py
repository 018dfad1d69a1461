"""The linear loop from the leader's message to the signals that have limits."""

import numpy as np
import scipy.sparse as sp

from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.model.timebase import period_of
from control_rcorp.support.types import Array

DOUBLINGS = 8  # a dense loop takes 2 to that power samples at a time


class DrivenLoop:
    """s⁺ = A s, where s is the loop's state, v, the last controls, and a constant message.

    Its signals are every control, every agent's value, every output, some states of the plants, and
    the rates of the controls if the last ones are given.
    """

    def __init__(
        self, loop: ClosedLoop, start: Array, states: Array, last_controls: Array, final: Array
    ) -> None:
        """`start` is in the order that users see, and `states` are places in that order."""
        interconnection = loop.interconnection
        problem = loop.problem
        order = loop.augmented[1]
        identity = np.eye(len(final))
        rates = len(last_controls)
        period = period_of(problem.dt)
        controls = sp.eye_array(rates, interconnection.controls.sum())
        picked = sp.eye_array(len(interconnection.state_order), format="csr")[order[states]]
        added = {
            "v+": {"v": problem.leader.A0},
            "last_control+": {"u": controls},
            "planned+": {"planned": identity},
            "leader": {"planned": identity, "v": -problem.leader_message},  # in place of v's
            "value": {"y": sp.eye_array(len(interconnection.F)), "v": -interconnection.offsets},
            "picked_states": {"state": picked},
            "control_rate": {"u": controls / period, "last_control": -sp.eye_array(rates) / period},
        }
        block = loop.connected | interconnection.protocol | interconnection.converted(added)
        names = block.states
        self.A = block[[f"{name}+" for name in names], names]
        self.C = block[["u", "value", "y", "picked_states", "control_rate"], names]
        self.start = np.r_[start[np.argsort(order)], problem.leader.v0, last_controls, final]
        self.final = final

    def responses(self, count: int) -> Array:
        """Return the response to the final message, and then those to unit impulses of a message.

        The axes are those responses, the signals and the samples. The impulses come at rest.
        """
        order = len(self.start)
        size = len(self.final)
        steps = self._free_response(np.c_[self.start, np.eye(order, size, size - order)], count)
        steps[1:] = np.diff(steps[1:], prepend=0)
        return steps

    def simulate(self, messages: Array, count: int) -> Array:
        """Return the signals under these messages, and for `count` samples of the final one."""
        state = self.start.copy()
        history = []
        planned = slice(-len(self.final), None)
        for message in messages:
            state[planned] = message
            history.append(self.C @ state)
            state = self.A @ state
        state[planned] = self.final
        return np.hstack([np.transpose(history), *self._free_response(state[:, None], count)])

    def _free_response(self, states: Array, count: int) -> Array:
        """Return C Aᵏ times each column of `states`, by column, signal and k."""
        A = self.A
        C = self.C
        columns = states.shape[1]
        for _ in range(0 if sp.issparse(A) else DOUBLINGS):
            states = np.hstack([states, A @ states])
            A = A @ A
        width = states.shape[1] // columns
        signals = np.empty((columns, C.shape[0], count + width))
        for first in range(0, count, width):
            seen = (C @ states).reshape(-1, width, columns)
            signals[..., first : first + width], states = seen.transpose(2, 0, 1), A @ states
        return signals[..., :count]


def with_input_gain(loop: ClosedLoop, gain: float) -> ClosedLoop:
    """Return the same controllers around plants that get a multiple of their controls."""
    if gain == 1:
        return loop
    return ClosedLoop(loop.interconnection.with_input_gain(float(gain)), loop.stacked_gains)
