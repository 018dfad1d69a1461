"""A certified radius for errors in the plants.

An error Δ_i = [δA δB; δC δD] feeds q_i = [x_i; u_i] back to d_i, which adds to [x_i⁺; y_i]. By the
small-gain theorem the loop stays stable while every ‖Δ_i‖ is below the inverse of the H∞ norm
from d to q. Only cycles matter, and each agent's signals may be scaled at will.
"""

from __future__ import annotations  # keeps ArrayLike short in help()

from collections.abc import Hashable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from control_rcorp.errors import ConditionError, ModelError, SizeError, SolverError
from control_rcorp.loop.closed_loop import STABLE_RADIUS, loop_of
from control_rcorp.loop.node import channel
from control_rcorp.model.plant import Plant
from control_rcorp.model.topology import Component, Topology, networked
from control_rcorp.network.conditions import refuse, structure_failures
from control_rcorp.numerics import contraction, stacks
from control_rcorp.numerics.block import Block
from control_rcorp.numerics.contraction import Channel
from control_rcorp.numerics.descent import descend
from control_rcorp.numerics.scaling import natural_units
from control_rcorp.proofs.certificate import proved_peaks
from control_rcorp.regulator import Regulator, require_stable
from control_rcorp.support import arguments
from control_rcorp.support.display import Table, Tabulated, agent_list
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Array, PerAgent
from control_rcorp.support.workers import Workers

JOINT_STATES = 150  # a component up to this order is analysed as a whole
MOST_JOINT_STATES = 300  # and up to this one if the agent-wise bound does not apply
CHUNK = 128


class RobustnessMargin(Tabulated):
    """The result of `robustness_margin`.

    Attributes
    ----------
    radius : float
        Regulation is certain while every agent's weighted ‖[δA δB; δC δD]‖₂ is below it.
    agent : int
        The agent that limits it.
    radii : ndarray
        A radius for each agent. They hold all at once, and `radius` is the smallest.
    weights : tuple of (ndarray, ndarray)
        Each agent's (rows, columns), as used.

    See Also
    --------
    robustness_margin
    """

    radius: float
    agent: int
    radii: Array
    weights: tuple[tuple[Array, Array], ...]
    _name: str

    def __init__(
        self, radii: Array, agent: int, name: str, weights: Sequence[tuple[Array, Array]]
    ) -> None:
        self._set(radius=float(radii[agent]), agent=agent, radii=radii)
        self._set(weights=tuple(weights), _name=name)

    def _table(self) -> Table:
        rows = [
            ["radius", f"{self.radius:.4g}"],
            ["limited by", f"agent {self.agent}: {self._name}"],
        ]
        return Table("Robustness margin, for errors [dA dB; dC dD]", rows=rows)


class _UncertainAgent(NamedTuple):
    """s⁺ = As + Bf w + Bd d, y = Cs + Dd d and q = Cq s, for one agent."""

    A: Array
    Bf: Array
    C: Array
    Bd: Array
    Dd: Array
    Cq: Array

    @classmethod
    def of(cls, node: Block, rows: Array, columns: Array) -> list[_UncertainAgent]:
        """Return that of each agent of a group, given stacks of their weights."""
        Bd, Dd = (node[name, ("dx", "dy")] * rows[:, None] for name in ("state+", "message"))
        return list(
            map(cls, *channel(node), Bd, Dd, columns[..., None] * node[("plant", "u"), "state"])
        )


@guarded
def robustness_margin(
    regulator: Regulator,
    *,
    weights: PerAgent[str | tuple[ArrayLike, ArrayLike]] = None,
    progress: bool = True,
) -> RobustnessMargin:
    """Certify how wrong the plants may be.

    The bound is sufficient: somewhat larger errors may do no harm. It holds on the graphs of
    `also_on` too. A strongly connected component of over 150 states gets a more cautious bound,
    agent by agent.

    Parameters
    ----------
    regulator : Regulator
        Stabilising gains, with or without observers.
    weights : "natural", (rows, columns) or mapping, optional
        Measures the error as diag(rows) Δ diag(columns) with ‖Δ‖₂ below the radius. `rows` has
        an entry for each state and output, and `columns` for each state and control. With
        ``"natural"`` they are chosen so that the units of states and inputs do not matter.
    progress : bool, optional
        False turns the progress bar off.

    Returns
    -------
    RobustnessMargin

    See Also
    --------
    regulation_info, monte_carlo, design_robust

    Examples
    --------
    >>> round(rc.robustness_margin(rc.paper.example_6().regulator).radius, 2)
    0.2
    """
    loop = loop_of(regulator)
    problem = loop.problem
    problem.law.require_affine_loop("robustness_margin", "monte_carlo")
    problem.refuse_coupled("robustness_margin", "regulation_info, or monte_carlo")
    workers = Workers.checked(None, progress)
    given = problem.lookup.per_agent(weights, "weights")
    scales = tuple(map(_weights, problem.plants, given, range(len(problem))))
    refuse(structure_failures(problem))
    require_stable(regulator, "It has no margin.")
    stacked = (loop.interconnection.stacked(side) for side in zip(*scales, strict=True))
    models = loop.interconnection.by_agent(map(_UncertainAgent.of, loop.nodes, *stacked))

    peaks = np.full(len(problem), np.inf)
    if regulator.certificate is not None:
        proofs = regulator.certificate.proofs + regulator.certificate.peak_proofs
        peaks = proved_peaks(proofs, len(problem))
    for number, other in zip(problem.graph_numbers[1:], loop.on_each_graph()[1:], strict=True):
        if regulator.certificate is None and not other.radius() < STABLE_RADIUS:
            raise ConditionError(f"On also_on[{number - 1}] the loop is unstable, with no margin.")
    found = [_radii(models, topology, peaks, workers) for topology in problem.topologies]
    radii = np.min([on_graph for on_graph, _ in found], axis=0)
    on_worst, shares = min(found, key=lambda pair: pair[0].min())
    agent = int(np.lexsort((-shares, on_worst))[0])
    return RobustnessMargin(radii, agent, problem.agents[agent].name, scales)


def _radii(
    models: Sequence[_UncertainAgent], topology: Topology, peaks: Array, workers: Workers
) -> tuple[Array, Array]:
    """Return each agent's radius on one graph, and its share in the worst case of its cycle."""

    def order(component: Component) -> int:
        return sum(len(models[i].A) for i in component.agents)

    cycles = [c for c in topology.components if c.is_cycle]
    loop_peaks = np.full(len(models), np.inf)
    for component in cycles:
        small = order(component) <= JOINT_STATES
        loop_peaks[list(component.agents)] = np.nan if small else component.loop_peak
    radii = _agentwise(models, peaks, loop_peaks, workers)
    shares = np.zeros(len(models))
    for component in cycles:
        agents = list(component.agents)
        if (radii[agents] > 0).all():
            continue
        if order(component) > MOST_JOINT_STATES:
            raise SizeError(
                f"The cycles through {agent_list(agents)} are too large to analyse as a whole "
                f"(over {MOST_JOINT_STATES} states), and their agents' H-infinity norms are too "
                "high for the agent-wise bound. Use gains from design_small_gain, or monte_carlo."
            )
        radii[agents], shares[agents] = _joint([models[i] for i in agents], component)
    if not (radii > 0).all():
        raise SolverError(
            f"No margin could be proved for {agent_list(np.flatnonzero(~(radii > 0)))}: the loop "
            "is too ill-conditioned. Try weights='natural', or a slower design."
        )
    return radii, shares


def _weights(plant: Plant, given: object, i: int) -> tuple[Array, Array]:
    n, m = plant.B.shape
    p = len(plant.C)
    if given is None:
        return np.ones(n + p), np.ones(n + m)
    if isinstance(given, str) and given == "natural":
        states, inputs = natural_units(*plant[:4])
        return np.r_[states, np.ones(p)], 1 / np.r_[states, inputs]
    if isinstance(given, str) or not isinstance(given, Sequence) or len(given) != 2:
        raise ModelError(
            "weights must be 'natural', a pair (rows, columns), or a mapping of those."
        )
    rows = arguments.vector(given[0], f"The row weights of agent {i}", n + p)
    columns = arguments.vector(given[1], f"The column weights of agent {i}", n + m)
    if min(rows.min(), columns.min()) < 0 or not (rows.any() and columns.any()):
        raise ModelError(f"The weights of agent {i} must be at least zero, and not all zero.")
    return rows, columns


def _agentwise(
    models: Sequence[_UncertainAgent], peaks: Array, loop_peaks: Array, workers: Workers
) -> Array:
    """Return radii that keep each agent stable, with an H∞ norm under its `loop_peaks`.

    `peaks` holds the nominal H∞ norms that are proved already.
    """

    def shape(twins: list[int]) -> Hashable:
        first = models[twins[0]]
        return first.Bd.shape, len(first.Cq), loop_peaks[twins[0]] == np.inf

    agents = np.flatnonzero(~np.isnan(loop_peaks)).tolist()
    families = stacks.grouped(agents, lambda i: (stacks.fingerprint(*models[i]), loop_peaks[i]))
    chunks = stacks.grouped(families, shape, CHUNK)

    def bound(families: list[list[int]]) -> Array:
        chunk = [twins[0] for twins in families]
        A, Bf, C, Bd, Dd, Cq = stacks.stack([models[i] for i in chunk])
        d_to_q = contraction.peak_bound(Channel(A, Bd, Cq))
        if np.isinf(loop_peaks[chunk[0]]):
            return 1 / d_to_q
        w_to_y = peaks[chunk]
        if not (w_to_y < (1 + 3 * loop_peaks[chunk]) / 4).all():
            excesses = np.geomspace(1e-6, 0.1, 6).tolist()
            w_to_y = np.minimum(w_to_y, contraction.peak_bound(Channel(A, Bf, C), excesses))
        w_to_q = contraction.peak_bound(Channel(A, Bf, Cq))
        p = C.shape[-2]  # a delay of one sample takes in the feedthrough and keeps the norm
        delayed = Channel(
            stacks.block([[A, None], [C, np.zeros((p, p))]]),
            np.concatenate([Bd, Dd], axis=-2),
            stacks.block([[np.zeros_like(C), np.eye(p)]]),
        )
        headroom = np.maximum(loop_peaks[chunk] - w_to_y, 0)
        return np.asarray(1 / (d_to_q + contraction.peak_bound(delayed) * w_to_q / headroom))

    results = workers.map(bound, chunks, list(map(len, chunks)), "Bounding agents")
    radii = stacks.spread(chain(*chunks), chain(*results))
    return np.array([radii.get(i, 0.0) for i in range(len(models))])


def _joint(models: Sequence[_UncertainAgent], component: Component) -> tuple[float, Array]:
    """Return a component's radius, and each agent's share in the worst case."""
    A = networked(((X.A, X.Bf, X.C) for X in models), component.M).toarray()
    B = networked(((X.Bd, X.Bf, X.Dd) for X in models), component.M).toarray()
    C = scipy.linalg.block_diag(*(model.Cq for model in models))
    count = len(models)
    of_input = np.repeat(np.arange(count), [model.Bd.shape[1] for model in models])
    of_output = np.repeat(np.arange(count), [len(model.Cq) for model in models])

    poles = np.linalg.eigvals(A)
    slowest = poles[np.argsort(-np.abs(poles))[:10]]
    angles = np.unique(np.r_[0, np.abs(np.angle(slowest)), np.geomspace(1e-3, np.pi, 25)])
    G = Channel(A, B, C).response(np.exp(1j * angles))
    G = G[np.argsort(-stacks.norm(G))[:8]]

    def worst_case(logs: Array) -> tuple[float, Array, Array]:
        """Return the log of the norm under these D-scales, and each agent's part in it."""
        scaled = G * np.exp(np.clip(logs[of_output, None] - logs[of_input], -50, 50))
        U, sizes, V = np.linalg.svd(scaled[stacks.norm(scaled).argmax()], full_matrices=False)
        outputs = np.abs(U[:, 0]) ** 2
        inputs = np.abs(V[0]) ** 2
        return (
            float(np.log(sizes[0])),
            np.bincount(of_output, outputs),
            np.bincount(of_input, inputs),
        )

    def log_peak(logs: Array) -> tuple[float, Array]:
        value, outputs, inputs = worst_case(logs)
        return value, outputs - inputs

    best = descend(log_peak, np.zeros(count), 30 if len(A) <= JOINT_STATES else 5)[-1][1]
    # The scales were fitted at a few frequencies, so no scaling may still be better.
    channels = [
        Channel(A, B / np.exp(logs[of_input]), np.exp(logs[of_output, None]) * C)
        for logs in (best, np.zeros(count))
    ]
    _, outputs, inputs = worst_case(best)
    return float(1 / contraction.peak_bound(stacks.stack(channels)).min()), outputs * inputs
