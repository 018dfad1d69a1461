"""A closed loop and its controllers as python-control systems."""

import control as ct
import numpy as np

from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.loop.node import closed
from control_rcorp.model.plant import labels, state_space
from control_rcorp.network.network import require_dense
from control_rcorp.numerics.sparse import dense
from control_rcorp.support.types import Array

SHORT = {
    "plant": "x",
    "error": "ev",
    "output": "value",
    "report": "message",
}  # the blocks' signals in labels


def _labels(tag: str, sizes: dict[str, int], names: list[str]) -> list[str]:
    return [label for s in names for label in labels(f"{SHORT.get(s, s)}_{tag}", sizes[s])]


def closed_loop_system(loop: ClosedLoop) -> ct.StateSpace:
    """Return `Regulator.closed_loop`."""
    layout, problem = loop.layout, loop.problem
    require_dense(layout.order, "states", "closed_loop", "regulation_response, which is sparse")
    groups = (layout.groups[k] for k in loop.group_numbers)
    states = [
        label
        for agent, group in zip(problem.agents, groups, strict=True)
        for label in _labels(agent.tag, group.node.sizes, group.node_states)
    ]
    whole, order = loop.whole
    if routes := layout.routes:
        sizes = (routes.delays + 1) * len(routes.predictor.step)
        pairs = zip(problem.agents, sizes, strict=True)
        states += [label for agent, size in pairs for label in labels(f"news_{agent.tag}", size)]
    A, B, C, D = (
        dense(whole[rows, columns])
        for rows in ("state+", (layout.error, "y", "u"))
        for columns in ("state", "v")
    )
    return state_space(
        *(A[order][:, order], B[order], C[:, order], D, problem.dt),
        inputs=labels("v", B.shape[1]),
        outputs=problem.labels("e", "y", "u"),
        states=[states[k] for k in order],
        name="closed_loop",
    )


def steady_state(loop: ClosedLoop) -> Array:
    """Return `Regulator.steady_state`."""
    if loop.problem.following:
        return loop.steady_state()[loop.whole[1]]
    layout, X = loop.layout, loop.steady_state()[loop.layout.state_order]
    if (routes := layout.routes) is None:
        return X
    news = routes.predictor.from_v @ layout.lasting.projection
    return np.vstack([X, np.tile(news, (routes.held[-1] + 1, 1))])


def controller_system(loop: ClosedLoop, i: int) -> ct.StateSpace:
    """Return `Regulator.controller`. A message that is just the agent's value is left out."""
    (group, K), tag = loop.group_of(i), loop.problem.agents[i].tag
    plain = "output" in group.law.equations["message"]
    outputs = ["u", "report"] if loop.problem.following else ["u"] if plain else ["u", "message"]
    block = closed(group.controller | group.unclipped, K).realised(group.states, outputs).take(0)
    used = {s for name in ("state+", *outputs) for s, X in block.terms(name).items() if X.any()}
    others = {*used, *["error"] * (not group.platoon_ports)} - {"state", "measurement", "relief"}
    inputs = ["measurement", *sorted(others)]
    sensed = "x" if group.observer is None else "y" if group.sensors is None else "m"
    A, B, C, D = (block[rows, names] for rows in ("state+", outputs) for names in ("state", inputs))
    return state_space(
        *(A, B, C, D, loop.problem.dt),
        inputs=labels(f"{sensed}_{tag}", block.sizes["measurement"])
        + _labels(tag, block.sizes, inputs[1:]),
        outputs=_labels(tag, block.sizes, outputs),
        states=_labels(tag, block.sizes, group.states),
        name=f"controller_{tag}",
    )
