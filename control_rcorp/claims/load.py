"""Each agent's error after a unit step of load on that agent, with everything else at rest.

Only the agents on a cycle with it bring its error back to it, so each such component is simulated
alone. In one that is too large for that, each agent is, with its neighbours held still.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from control_rcorp.claims.margins import Partition
from control_rcorp.claims.step_response import BAND
from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.loop.interconnection import Interconnection
from control_rcorp.numerics import stacks
from control_rcorp.numerics.markov import markov_parameters
from control_rcorp.numerics.sparse import dense
from control_rcorp.numerics.squaring import for_squaring
from control_rcorp.support.types import Array, Stack

MOST_VALUES = 4_000_000  # of the errors, in each doubling of time
DOUBLINGS = (8, 16)  # 2 to these powers are the fewest and the most samples in each such span
MOST_SQUARINGS = 50
GONE = 1e-9  # of its own largest size; the response ends once every state is this small


class LoadResponse(NamedTuple):
    """Figures for each load: those at each control, or those of each agent at a given place."""

    peaks: Array  # of the largest error of the loaded agent
    sums: Array  # the largest sum of |e| over all samples; infinite if an error stays
    samples: Array  # until the errors stay within 2% of their peak from where they end


class UnitLoads:
    """A unit load at each control, or one on each agent `at` a column of its state equation.

    `at` has the columns of all agents end to end.
    """

    def __init__(self, interconnection: Interconnection, at: Array | None) -> None:
        self.interconnection = interconnection
        groups = interconnection.groups
        self.output = interconnection.problem.law.regulated_output
        agents = np.arange(len(interconnection.problem))
        if at is None:
            self.node_port = self.port = "du"
            self.owners = agents.repeat(interconnection.controls)
            self.directions = [np.eye(group.node.sizes["du"]) for group in groups]
        else:
            self.node_port = "dx"
            self.port = "state_load"
            self.owners = agents
            places = interconnection.places(group.node.sizes["dx"] for group in groups)
            self.directions = [at[states, None] for states in places]

    def in_network(self) -> tuple[Array, Array]:
        """Return the column of each load at the `port`, and the row of its agent's outputs."""
        outputs = np.array(self.interconnection.indices(self.output))
        return self.interconnection.diagonal(self.directions), outputs[self.owners]


def load_response(
    loop: ClosedLoop, partition: Partition, at: Array | None, rough: bool
) -> LoadResponse:
    """Return the figures of `UnitLoads`."""
    loads = UnitLoads(loop.interconnection, at)
    integrates = np.array(list(map(loop.problem.has_integrator, loads.owners.tolist())))
    figures = np.empty((len(LoadResponse._fields), len(integrates)))
    for numbers, A, B, C, D in _systems(loop, partition, loads):
        figures[:, numbers] = _figures(A, B, C, D, integrates[numbers], rough)
    return LoadResponse(*np.nan_to_num(figures, nan=np.inf, posinf=np.inf))


def _systems(loop: ClosedLoop, partition: Partition, loads: UnitLoads) -> Iterator[list[Array]]:
    """Yield stacks: the number of each load, A, and for each load its B, C and D."""
    interconnection = loop.interconnection
    output = loads.output
    places = interconnection.places(X.shape[-1] for X in loads.directions)
    for group, node, directions, numbers in zip(
        interconnection.groups, loop.nodes, loads.directions, places, strict=True
    ):
        if (alone := ~np.isnan(partition.loop_peaks[group.agents])).any():
            B, D = (node[name, loads.node_port] @ directions for name in ("state+", output))
            system = numbers, node["state+", "state"], B.mT, node[output, "state"][:, None], D.mT
            yield [X[alone] for X in system]
    if not partition.together:
        return
    columns, outputs = loads.in_network()
    B, D = (loop.system[name, loads.port] @ columns for name in ("state+", output))
    for agents, *_ in partition.together:
        x = interconnection.among(agents, "state")
        numbers = np.flatnonzero(np.isin(loads.owners, agents))
        rows = outputs[numbers]
        system = (
            numbers,
            dense(loop.part(agents)),
            dense(B[x][:, numbers]).T,
            dense(loop.system[output, "state"][:, x])[rows],
            dense(D[rows, numbers[:, None]]),
        )
        yield [X[None] for X in system]


def _figures(A: Stack, B: Stack, C: Stack, D: Stack, integrates: Array, rough: bool) -> Array:
    """Return those of a `LoadResponse`. B, C and D are by system and load."""
    distance = -stacks.solve(np.eye(A.shape[-1]) - A, B.mT).mT[..., None]  # from the steady state
    steady = np.where(integrates[..., None], 0, D - (C @ distance)[..., 0])
    if not rough:
        A, V, W = for_squaring(A)
        C = C @ V[:, None]
        distance = W[:, None] @ distance
    times, transient = _sampled(A[:, None], C, distance, DOUBLINGS[0] if rough else DOUBLINGS[1])
    peaks = np.abs(transient + steady[..., None]).max(axis=(-2, -1))
    sizes = np.abs(transient)
    sums = (np.trapezoid(sizes, times) + sizes[..., 0] / 2).max(axis=-1)
    outside = sizes.max(axis=-2) > BAND * peaks[..., None]
    samples = (outside * (times + 1)).max(axis=-1)
    return np.array([peaks, np.where(integrates, sums, np.inf), samples])


def _sampled(A: Stack, C: Stack, start: Stack, doublings: int) -> tuple[Array, Array]:
    """Return samples k and C Aᵏ start there, ever more thinly, until it has decayed."""
    powers = [A]
    sizes = np.abs(start)
    state = start
    while len(powers) < MOST_SQUARINGS and (np.abs(state) > GONE * sizes).any():
        powers.append(powers[-1] @ powers[-1])
        state = powers[-1] @ start
        sizes = np.fmax(sizes, np.abs(state))
    affordable = int(np.log2(MOST_VALUES / (C @ start).size))
    doublings = min(doublings, max(affordable, DOUBLINGS[0]), len(powers))
    count = 2**doublings
    times = [np.arange(count)]
    values = [markov_parameters(powers, start, C, count)]
    for k, power in enumerate(powers[doublings:-1]):
        times.append(2**k * (count + times[0]))
        values.append(markov_parameters(powers[k:], power @ start, C, count))
    return np.concatenate(times), np.concatenate(values, axis=-1)[..., 0, :]
