"""A closed loop, and its parts, as python-control systems."""

from itertools import chain

import control as ct
import numpy as np

from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.loop.interconnection import Interconnection
from control_rcorp.loop.node import closed, realisation
from control_rcorp.model.plant import delay_lines, labels, state_space
from control_rcorp.network.network import require_dense
from control_rcorp.numerics.block import Block, Sum
from control_rcorp.numerics.sparse import dense
from control_rcorp.support.types import Array

MOST_WHOLE_STATES = 400  # of an open loop; past this, only those that show in its response are kept
# The blocks' signals, as the labels of python-control systems have them.
SHORT = {"plant": "x", "output": "value", "report": "message", "estimate": "news"}


def signal_labels(tag: str, sizes: dict[str, int], names: list[str]) -> list[str]:
    """Return the labels of some signals of one agent's block."""
    return [label for s in names for label in labels(f"{SHORT.get(s, s)}_{tag}", sizes[s])]


def closed_loop_system(loop: ClosedLoop) -> ct.StateSpace:
    """Return `Regulator.closed_loop`."""
    interconnection = loop.interconnection
    problem = loop.problem
    require_dense(
        interconnection.order, "states", "closed_loop", "regulation_response, which is sparse"
    )
    groups = (interconnection.groups[k] for k in loop.group_numbers)
    states = [
        label
        for agent, group in zip(problem.agents, groups, strict=True)
        for label in signal_labels(agent.tag, group.node.sizes, group.node_states)
    ]
    whole, order = loop.augmented
    for agent, size in zip(problem.agents, interconnection.wiring.sizes, strict=True):
        states += labels(f"news_{agent.tag}", size)
    A, B, C, D = map(dense, realisation(whole, (problem.law.error, "y", "u"), "v"))
    return state_space(
        A[order][:, order],
        B[order],
        C[:, order],
        D,
        problem.dt,
        inputs=labels("v", B.shape[1]),
        outputs=problem.labels("e", "y", "u"),
        states=[states[k] for k in order],
        name="closed_loop",
    )


def steady_state(loop: ClosedLoop) -> Array:
    """Return `Regulator.steady_state`."""
    interconnection = loop.interconnection
    X = loop.steady_state()
    if interconnection.wiring.is_lasting:
        return X[loop.augmented[1]]
    of_protocol = interconnection.wiring.steady_state() @ interconnection.lasting.projection
    return np.vstack([X[interconnection.state_order], of_protocol])


def agent_loop_system(loop: ClosedLoop, i: int) -> ct.StateSpace:
    """Return `Regulator.agent_loop`."""
    problem = loop.problem
    group, K = loop.group_of(i)
    problem.refuse_coupled("agent_loop", "open_loop or closed_loop")
    problem.refuse_filters("agent_loop", "peak_plot for the gain from sender to follower")
    agent = problem.agents[i]
    A, B, C, D = realisation(closed(group.node, K).take(0), "y", "heard")
    return state_space(
        A,
        B,
        C,
        D,
        problem.dt,
        inputs=agent.labels("heard"),
        outputs=agent.labels("y"),
        states=signal_labels(agent.tag, group.node.sizes, group.node_states),
        name=f"agent_loop_{agent.tag}",
    )


def open_loop_system(loop: ClosedLoop, i: int) -> ct.StateSpace:
    """Return `Regulator.open_loop`. The cut is at the plant: an observer still gets the control."""
    interconnection = loop.interconnection
    agent = loop.problem.agents[i]
    if interconnection.order <= MOST_WHOLE_STATES:
        whole, x = loop.augmented
    else:
        whole = loop.system
        component = next(c for c in interconnection.components if i in c.agents)
        x = interconnection.among(component.agents, "state")
    require_dense(len(x), "states", "open_loop", "regulation_info for the margins")
    u = interconnection.indices("u")[i]
    A, B, U, _ = realisation(whole, "u", "du")
    B = dense(B[x][:, u])
    U = dense(U[u][:, x])
    return state_space(
        dense(A[x][:, x]) - B @ U,
        B,
        -U,
        np.zeros((len(u), len(u))),
        loop.problem.dt,
        inputs=agent.labels("u"),
        outputs=labels(f"return_{agent.tag}", len(u)),
        name=f"open_loop_{agent.tag}",
    )


def communication_system(interconnection: Interconnection) -> ct.StateSpace:
    """Return `Regulator.communication`."""
    problem = interconnection.problem
    law = interconnection.problem.law
    require_dense(
        interconnection.order, "states", "communication", "regulation_response, which is sparse"
    )
    shift, entry, end, direct = delay_lines(problem.p, (agent.delay for agent in problem.agents))
    offsets = interconnection.offsets
    identity = np.eye(len(interconnection.F))
    equations: dict[str, Sum] = {
        "message": {"y": identity, "v": -offsets},
        **{name: interconnection.heard[name] for name in ("heard", "leader")},
        "difference": {"message": identity, "heard": -identity},
        "late+": {"late": shift, "difference": entry},
        "error": {"late": end, "difference": direct},
        **interconnection.protocol,
    }
    block = Block(
        {name: {s: dense(X) for s, X in terms.items()} for name, terms in equations.items()}
    )

    def named(signal: str) -> list[str]:
        name = {"error": "ev", "message": "value"}.get(signal, SHORT.get(signal, signal))
        size = block.sizes[signal] // len(problem)
        return [label for m in problem.agents for label in labels(f"{name}_{m.tag}", size)]

    inputs = {"v": labels("v", offsets.shape[1]), "y": problem.labels("y")}
    if law.sent != "message":
        inputs[law.sent] = named(law.sent)
    A, B, C, D = realisation(block.realised(block.states, law.delivered), law.delivered, [*inputs])
    return state_space(
        A,
        B,
        C,
        D,
        problem.dt,
        inputs=list(chain(*inputs.values())),
        outputs=list(chain(*map(named, law.delivered))),
        name="communication",
    )
