"""One agent's controller as a python-control system, with its limits or without."""

from typing import Any

import control as ct
import numpy as np

from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.loop.systems import SHORT, signal_labels
from control_rcorp.model.plant import delay_line, labels, state_space
from control_rcorp.network.limits import Limits
from control_rcorp.runtime.implementation import controller_block
from control_rcorp.runtime.limiter import Limiter, limit_states
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Array


class ControllerSystem:
    """Its input `ev` is the virtual error of the values that are sent, as a user can form it.

    The law may compare something else: the value less what clipping has done, or with a time gap.
    That `excess` is added inside, after the same delay. A message that is the value is omitted.
    """

    def __init__(self, loop: ClosedLoop, i: int, limits: Limits | None) -> None:
        group, K = loop.group_of(i)
        problem = loop.problem
        law = problem.law
        if limits and not (limits.bind(i) or law.bounds_motion):
            limits = None
        self.limiter = limits and Limiter.of_agent(group, K, limits)
        self.limiter_inputs = self.limiter.inputs if self.limiter else ()
        shift, entry, end, direct = delay_line(problem.p, group.delay if limits else 0)
        identity = np.eye(problem.p)
        block = controller_block(group, K, limits) | {
            "excess": {"local": identity, "message": -identity},
            "late+": {"late": shift, "excess": entry},
            "error": {"ev": identity, "late": end, "excess": direct},
        }
        is_value = law.sent == "message" and "output" in group.law.equations["message"]
        self.outputs = ["u"] if is_value else ["u", law.sent]
        states = [*group.states, "late"] if limits else group.states
        self.states = ["state", *limit_states(limits)]
        self.updates = [f"{name}+" for name in self.states]
        further = self.updates[1:]
        if "outlook" in block.equations:
            further.append("outlook")
        self.block = block = block.realised(states, [*self.outputs, *further]).take(0)
        used = {s for name in block.equations for s, X in block.terms(name).items() if X.any()}
        if "error" in law.delivered:
            used.add("ev")
        others = used - {*self.states, "measurement", *self.limiter_inputs, *law.nonlinear_inputs}
        self.inputs = ["measurement", *sorted(others, key=lambda name: SHORT.get(name, name))]
        self.dt = problem.dt
        tag = problem.agents[i].tag
        sensed = "x" if group.observer is None else "y" if group.sensors is None else "m"
        self.names: dict[str, Any] = {
            "inputs": labels(f"{sensed}_{tag}", block.sizes["measurement"])
            + signal_labels(tag, block.sizes, self.inputs[1:]),
            "outputs": signal_labels(tag, block.sizes, self.outputs),
            "states": signal_labels(tag, block.sizes, [*states, *self.states[1:]]),
            "name": f"controller_{tag}",
        }

    def linear(self) -> ct.StateSpace:
        """Return `Regulator.controller`."""
        A, B, C, D = (
            self.block[r, c] for r in ("state+", self.outputs) for c in ("state", self.inputs)
        )
        return state_space(A, B, C, D, self.dt, **self.names)

    def nonlinear(self) -> ct.NonlinearIOSystem:
        """Return `Regulator.nonlinear_controller`. Its functions change nothing, as they must."""
        names = [*self.states, *self.inputs, *self.limiter_inputs]
        limit = self.limiter and self.limiter.connected(self.block, names)
        wanted, outputs, update = (self.block[r, names] for r in ("u", self.outputs, self.updates))

        @guarded
        def step(state: Array, inputs: Array) -> tuple[Array, Array]:
            signals = np.zeros(wanted.shape[1])
            signals[: len(state) + len(inputs)] = np.r_[state, inputs]
            u = limit(signals) if limit else wanted @ signals
            return update @ signals, np.r_[u, outputs[len(u) :] @ signals]

        return ct.NonlinearIOSystem(
            lambda t, x, u, params: step(x, u)[0],
            lambda t, x, u, params: step(x, u)[1],
            dt=self.dt,
            **self.names,
        )
