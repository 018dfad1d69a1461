"""The phase margin at each control, with all other loops closed.

With λ the response from an error at that control to the control itself, the gain crossovers are
where Re λ = -1/2. The margin is the least angle of 1 + 1/λ there, as a lag or as a lead.
"""

import numpy as np

from control_rcorp.claims import margins
from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.numerics import stacks
from control_rcorp.numerics.frequency import Modal
from control_rcorp.support.types import Array

ROUNDS = 4  # of regula falsi, after which a margin is good to a hundredth of a degree
CHUNK = 256  # agents at a time, which bounds the memory


def phase_margins(loop: ClosedLoop) -> Array:
    """Return a stable loop's margin at each control in degrees, or NaN on too large a cycle."""
    interconnection = loop.interconnection
    agents = loop.problem.agents
    partition = margins.Partition.of(interconnection, margins.LARGEST)
    found = np.full(interconnection.controls.sum(), np.nan)
    for component in partition.together:
        if margins.is_small([agents[i] for i in component.agents], margins.LARGEST):
            system = stacks.stack([margins.input_loop(loop, component)])
            found[interconnection.among(component.agents, "u")] = _margins(Modal(*system))
    places = interconnection.places(node.sizes["u"] for node in loop.nodes)
    for group, node, controls in zip(interconnection.groups, loop.nodes, places, strict=True):
        A = node["state+", "state"]
        B = node["state+", "du"]
        U = node["u", "state"]
        acyclic = np.flatnonzero(np.isinf(partition.loop_peaks[group.agents]))
        for first in range(0, len(acyclic), CHUNK):
            k = acyclic[first : first + CHUNK]
            found[controls[k]] = _margins(Modal(A[k], B[k], U[k]))
    return found


def _margins(system: Modal) -> Array:
    """Return the margins by system and control. Each gain crossover is found by regula falsi."""
    angles, response = system.on_grid(margins.FINE.density)
    sides = stacks.diagonal(response).real + 0.5
    k, step, control = np.nonzero((sides[:, :-1] > 0) != (sides[:, 1:] > 0))
    found = np.full((len(sides), sides.shape[-1]), np.inf)
    if not k.size:
        return found
    both = np.array([step, step + 1])
    ends = angles[k, both]
    values = sides[k, both, control]
    slots = np.arange(len(k)) - np.searchsorted(k, k)
    each = np.arange(len(k))
    points = np.ones((len(sides), slots.max() + 1))
    for _ in range(ROUNDS):
        points[k, slots] = at = ends[0] + (ends[1] - ends[0]) * values[0] / (values[0] - values[1])
        there = system.at(np.exp(1j * points))[k, slots, control, control]
        moved = 1 * ((there.real + 0.5 > 0) == (values[1] > 0))
        ends[moved, each], values[moved, each] = at, there.real + 0.5
    np.minimum.at(found, (k, control), np.degrees(np.abs(np.angle(1 + 1 / there))))
    return found
