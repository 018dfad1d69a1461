"""A loop's gains, as a summary shows them."""

from itertools import chain
from operator import itemgetter

import numpy as np

from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.model.plant import labels
from control_rcorp.network.problem import Agent
from control_rcorp.support.display import shown_rows

MOST_COLUMNS, MOST_CONTROLS = 10, 4  # past these, each gain is only described


def gain_table(loop: ClosedLoop) -> tuple[list[str], list[list[object]], str]:
    """Return the header, a row for each control, and a sentence with the sign convention."""
    agents = loop.problem.agents
    gains = loop.gains
    shown = shown_rows(len(agents))
    heads = {i: _heads(agents[i]) for i in shown if i is not None}
    columns = sorted(dict.fromkeys(chain(*heads.values())), key=itemgetter(0))
    most = max(len(gains[i]) for i in heads)
    is_small = len(columns) <= MOST_COLUMNS and most <= MOST_CONTROLS
    header = ["agent", "name", "K", *(head for _, head in columns if is_small)]
    rows: list[list[object]] = []
    for i in shown:
        if i is None:
            rows.append(["..."] * len(header))
        elif is_small:
            controls = agents[i].signals.controls or labels("u", len(gains[i]))
            for control, gain in zip(controls, gains[i], strict=False):
                entries = dict(zip(heads[i], gain + 0, strict=True))
                cells = (f"{entries[X]:.3g}" if X in entries else "" for X in columns)
                rows.append([i, agents[i].name, control, *cells])
        else:
            m, n = gains[i].shape
            largest = np.abs(gains[i]).max(initial=0)
            rows.append([i, agents[i].name, f"{m} by {n}, entries up to {largest:.3g}"])
    text = loop.problem.law.control_text
    if any(agent.past for agent in agents):
        text = text.replace("; z]", "; past outputs; z]")
    text += ", where z is the state of the internal model"
    return header, rows, text + (" and x is estimated." if loop.observers else ".")


def _heads(agent: Agent) -> list[tuple[int, str]]:
    """Return the kind and the label of each column. The kind tells a state named z[0] from z."""
    order = len(agent.regulated.A)
    states = agent.signals.states or ()
    plant = states if len(set(states)) == order else labels("x", order)
    kinds = plant, labels("past", agent.past), labels("z", len(agent.model.G1))
    return [(k, head) for k, kind in enumerate(kinds) for head in kind]
