"""Stability in mean square, when each message is lost at random.

A virtual error is its mean plus a white noise, whose size follows the differences between outputs.
The loop is stable in mean square exactly if the mean loop is stable, and its *variance gain* is
under 1: the factor by which that noise comes back, after passing through the mean loop. Each
strongly connected component can be judged alone. Observers play no part, since no message moves
their errors.
"""

from collections.abc import Iterator, Sequence
from enum import Enum
from itertools import starmap
from typing import NamedTuple

import numpy as np

from control_rcorp.claims.arrivals import mean_weights, weight_covariance
from control_rcorp.claims.loss_bound import agents_dissipate
from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.loop.interconnection import Interconnection
from control_rcorp.loop.node import Group
from control_rcorp.loop.node import channel as channel_of
from control_rcorp.model.topology import Component, Topology
from control_rcorp.numerics import contraction, perron, stacks
from control_rcorp.numerics.bisection import bisect_scalar
from control_rcorp.numerics.contraction import Channel
from control_rcorp.numerics.riccati import MOST_DOUBLINGS
from control_rcorp.numerics.sparse import block_diagonal, dense
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Array, Stack

MOST_STATES = 200  # of a cycle that is judged exactly
SHARES = (1, 0.75, 0.5, 0.25)  # of the loss; a smaller one raises the mean gain, so it is checked
MOST_ROUNDS = 60
RESOLUTION = 0.002  # of the loss margin


class Stability(Enum):
    """What is known of a loop under loss."""

    STABLE = 0
    UNPROVED = 1
    UNSTABLE = 2


class Channels(NamedTuple):
    """Every agent's channel, as stacks, and the loop that they are of."""

    stacks: Sequence[Channel]
    agents: Sequence[Array]
    loop: ClosedLoop

    @classmethod
    def of(cls, loop: ClosedLoop) -> "Channels":
        """Stack the agents of a loop."""
        groups = loop.interconnection.groups
        channels = list(map(Group.state_feedback, groups, loop.stacked_gains))
        return cls(channels, [group.agents for group in groups], loop)

    def among(self, chosen: Array) -> Iterator[tuple[Channel, Array]]:
        """Yield the stacks of the agents for which `chosen` is true."""
        for channel, agents in zip(self.stacks, self.agents, strict=True):
            if (which := chosen[agents]).any():
                yield channel.take(which), agents[which]

    def side_by_side(self, component: Component) -> Channel:
        """Return a component before its agents hear each other, as a stack of one."""
        if component.is_agentwise:
            blocks = zip(*map(self._of_agent, component.agents), strict=True)
            return Channel(*(block_diagonal(X).toarray()[None] for X in blocks))
        x, y = (self.loop.interconnection.among(component.agents, s) for s in ("state", "message"))
        A, B, C = channel_of(self.loop.unconnected)
        return Channel(*(dense(X)[None] for X in (A[x][:, x], B[x][:, y], C[y][:, x])))

    def _of_agent(self, i: int) -> Channel:
        k = self.loop.group_numbers[i]
        return self.stacks[k].take(int(np.searchsorted(self.agents[k], i)))


class _Cycle(NamedTuple):
    """A small component, as a stack of one."""

    component: Component
    means: Stack  # of the map from the outputs to the virtual errors
    spreads: Array  # for each receiver, the covariance of its row of that map


def _cycle(topology: Topology, losses: Array, component: Component) -> _Cycle:
    agents = component.agents
    count = len(component.agents)
    means = np.zeros((count, count))
    spreads = np.zeros((count, count, count))
    for k, i in enumerate(agents):
        senders, shares = topology.senders(i)
        differences = np.eye(count)[k] - (senders[:, None] == np.array(agents))
        means[k] = mean_weights(tuple(shares), losses[i]) @ differences
        spreads[k] = differences.T @ weight_covariance(shares, losses[i]) @ differences
    return _Cycle(component, means[None], spreads[None])


class LossTest:
    """One graph at one loss, where an agent takes the mean of what arrives. It serves any gains."""

    checks_smaller_losses = True  # since those raise the mean gain

    def __init__(self, interconnection: Interconnection, losses: Array) -> None:
        self.problem = interconnection.problem
        self.losses = losses
        self.topology, count = self.problem.topology, len(self.problem)
        self.reception = self._arrival_probabilities()
        self.alone = np.zeros(count, bool)
        self.peaks = np.full(count, np.nan)
        self.cycles: list[_Cycle] = []
        self.is_complete = True  # whether some test covers each component
        for component in interconnection.components:
            if losses[list(component.agents)].any():  # else the linear loop decides
                self._take(component)

    def _arrival_probabilities(self) -> Array:
        """Return for each agent the probability that anything arrives."""
        senders = np.diff(self.topology.M.indptr) + (self.topology.f > 0)
        return np.asarray(1 - self.losses**senders)

    def _take(self, component: Component) -> None:
        """Choose how a component is judged: agent by agent, as one system, or by H∞ norms."""
        agents = list(component.agents)
        if not component.is_cycle:
            self.alone[agents] = True
        elif sum(self.problem.agents[i].order for i in agents) <= MOST_STATES:
            self.cycles.append(_cycle(self.topology, self.losses, component))
        elif component.is_agentwise:
            self.peaks[agents] = self._peak(component)
        else:
            self.is_complete = False

    def _peak(self, component: Component) -> float:
        """Return the γ of `agents_dissipate`: γ²ρ < 1, with the mean weights of what arrives."""
        M = self.topology.M.copy()
        agents = list(component.agents)
        for i in agents:
            senders, shares = self.topology.senders(i)
            weights = mean_weights(tuple(shares), self.losses[i]) / self.reception[i]
            M.data[M.indptr[i] : M.indptr[i + 1]] = weights[senders >= 0]
        return float(np.sqrt(perron.loop_peak(perron.perron(M[agents][:, agents])[0])))

    def variance_gain(self, channels: Channels, rounds: int = 0) -> float:
        """Bound the variance gain of all that is judged exactly, or infinity if the mean diverges.

        Without a number of `rounds`, it is refined until it is clear on which side of 1 it is.
        """
        worst = 0.0
        for channel, agents in channels.among(self.alone):
            q = stacks.each(self.reception[agents])
            worst = max(worst, _variance_gain(channel, q, (q * (1 - q))[:, None], rounds))
        for component, means, spreads in self.cycles:
            joined = channels.side_by_side(component)
            worst = max(worst, _variance_gain(joined, means, spreads, rounds))
        return worst

    def on_large_cycles(self, channels: Channels) -> Iterator[tuple[Channel, Array, Array]]:
        """Yield stacks of agents, with their reception probabilities and their allowed H∞ norms."""
        for channel, agents in channels.among(np.isfinite(self.peaks)):
            yield channel, self.reception[agents], self.peaks[agents]

    def stability(self, channels: Channels) -> Stability:
        """Judge the loop."""
        if not self.variance_gain(channels) < 1:
            return Stability.UNSTABLE
        proved = self.is_complete and all(starmap(agents_dissipate, self.on_large_cycles(channels)))
        return Stability.STABLE if proved else Stability.UNPROVED

    @classmethod
    def margin(cls, loop: ClosedLoop) -> float | None:
        """Return the loss at every agent up to which the loop is stable, or None if unknown."""
        problem = loop.problem
        channels = Channels.of(loop)
        cycles = (c.agents for c in loop.interconnection.components if c.is_cycle)
        if any(sum(problem.agents[i].order for i in agents) > MOST_STATES for agents in cycles):
            return None

        def is_stable_at(loss: float) -> bool:
            test = cls(loop.interconnection, np.full(len(problem), loss))
            return test.variance_gain(channels) < 1

        good = 0.0
        grid = [RESOLUTION, *np.arange(0.05, 0.96, 0.05), 0.975, 1 - RESOLUTION]
        for bad in grid:
            if not is_stable_at(bad):
                break
            good = bad
        good = bisect_scalar(is_stable_at, good, bad, width=RESOLUTION)
        return round(float(good) - 5e-5 * (good > 0), 4)


def loss_tests(
    interconnection: Interconnection, shares: Sequence[float] = SHARES
) -> list[LossTest]:
    """Return a test for each graph, at these shares of the declared loss."""
    problem = interconnection.problem
    if not problem.losses.any():
        return []
    test = problem.law.part(LossTest)
    shares = shares if test.checks_smaller_losses else (1,)
    graphs = [interconnection, *interconnection.on_other_graphs]
    return [test(graph, share * problem.losses) for graph in graphs for share in shares]


@guarded
def stability(loop: ClosedLoop) -> Stability:
    """Judge a loop that is stable without loss, at the loss of its links and at smaller ones."""
    if not loop.problem.losses.any():
        return Stability.STABLE
    channels = Channels.of(loop)
    worst = Stability.STABLE
    for test in loss_tests(loop.interconnection):
        if (found := test.stability(channels)) is Stability.UNSTABLE:
            return found
        worst = max(worst, found, key=lambda known: known.value)
    return worst


def _variance_gain(agents: Channel, means: Stack, spreads: Array, rounds: int) -> float:
    """Return the largest variance gain in a stack of components, by power iteration.

    If noises N come back as less than ρN, the variance gain is under ρ. Each round narrows that.
    """
    count, size = means.shape[:2]
    p = agents.C.shape[-2] // size
    A = agents.A + agents.B @ np.kron(np.eye(size) - means, np.eye(p)) @ agents.C
    if not (A.size and np.isfinite(A).all()):
        return np.inf if A.size else 0.0
    A, B, C = Channel(A, agents.B, agents.C).in_basis(contraction.balancing_basis(A))
    powers = [A]
    while (left := np.abs(powers[-1]).max()) > 1e-8:
        if len(powers) > MOST_DOUBLINGS or not left < 1e100:
            return np.inf
        powers.append(powers[-1] @ powers[-1])

    noises = np.broadcast_to(np.eye(p), (count, size, p, p))
    bound = np.inf
    for _ in range(rounds or MOST_ROUNDS):
        driven = np.einsum("cnia,ciab->cnib", B.reshape(count, -1, size, p), noises)
        X = driven.reshape(B.shape) @ B.mT
        for power in powers[:-1]:
            X = X + power @ X @ power.mT
        outputs = (C @ X @ C.mT).reshape(count, size, p, size, p)
        back = np.einsum("cijk,cjakb->ciab", spreads, outputs)
        unit = stacks.inverse(stacks.cholesky(noises.reshape(-1, p, p))).reshape(noises.shape)
        ratios = stacks.singular_values(unit.mT @ back @ unit)
        bounds = np.nan_to_num(ratios.max(axis=(1, 2)), nan=np.inf)
        bound = min(bound, bounds.max())
        noisy = spreads.any(axis=(2, 3))
        if not rounds and (
            bound < 1 or np.where(noisy, ratios[..., -1], np.inf).min(axis=1).max() > 1
        ):
            break
        # Some of the old noises keeps them positive definite, and stops a cycle from swinging.
        noises = back / np.maximum(bounds, 1e-300)[:, None, None, None] + 0.1 * noises
    return float(bound)
