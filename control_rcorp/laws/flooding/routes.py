"""The path of the leader's message to each agent, when no message is lost."""

import heapq
from collections.abc import Container
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from control_rcorp.laws.estimating import EstimatingWiring
from control_rcorp.network.problem import Problem
from control_rcorp.numerics.block import Block, Equations, Sum
from control_rcorp.support.types import Array, Sparse


class Routes(EstimatingWiring):
    """The tree of quickest paths, with the declared delay on every hop.

    In the linear loop each agent has a line of *slots*: one for each sample of its delay, and then
    the estimate that it holds. Every slot is brought up to the present as it moves on.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.delays = problem.reception.delays.astype(int)
        self.held = np.cumsum(self.delays + 1) - 1  # each agent's last slot
        self.identity = np.eye(len(self.predictor.step))  # on one slot

    def _quickest(self, periods: Array) -> tuple[Array, Array]:
        """Return the sample at which each agent first hears, and from whom (Dijkstra)."""
        graph = self.problem.topology.graph
        count = len(self.problem)
        listeners = sp.csr_array(graph.weights.T)
        arrivals = np.full(count, np.inf)
        senders = np.full(count, -1)
        queue = [(int(self.delays[i]), int(i), count) for i in np.flatnonzero(graph.pinning)]
        heapq.heapify(queue)
        while queue:
            sample, j, sender = heapq.heappop(queue)
            if sample < arrivals[j]:
                arrivals[j], senders[j], period = sample, sender, int(periods[j])
                sent = (sample // period + 1) * period
                for i in listeners.indices[listeners.indptr[j] : listeners.indptr[j + 1]].tolist():
                    heapq.heappush(queue, (sent + int(self.delays[i]), i, j))
        return arrivals, senders

    @cached_property
    def arrivals(self) -> Array:
        """The sample at which each agent first hears, on a radio with the declared periods."""
        return self._quickest(self.problem.reception.periods)[0]

    @property
    def sizes(self) -> Array:
        """The entries of each agent's slots."""
        return np.asarray((self.delays + 1) * len(self.identity))

    @cached_property
    def steady(self) -> Equations:
        """The estimates, which are exact once any message has come."""
        exact = {"v": np.tile(self.predictor.from_v, (len(self.problem), 1))}
        return {"estimate": exact, "fresh": exact}

    def steady_state(self) -> Array:
        """Return the slots then."""
        return np.tile(self.predictor.from_v, (self.held[-1] + 1, 1))

    def missing(self, signals: Container[str], samples: Array) -> tuple[list[str], Array]:
        """Return the ports of the estimate among some signals, and what they lack at these samples.

        An estimate is exact once it has come, and zero before.
        """
        ports = [port for port in ("estimate", "fresh") if port in signals]
        firsts = np.concatenate([self.arrivals + (port == "estimate") for port in ports])
        exact = self.predictor.from_v @ self.problem.leader.at_samples(samples)
        return ports, ((samples < firsts[:, None])[:, None] * exact).reshape(-1, len(samples))

    @cached_property
    def tree(self) -> tuple[Array, Array]:
        """The `arrivals` with a message at every sample, and the senders; N is the leader."""
        return self._quickest(np.ones(len(self.problem)))

    @cached_property
    def protocol(self) -> Equations:
        """The slots as the state `protocol`, from the leader to each estimate, before and after."""
        return self._lines(self._from_senders("protocol", self.held, self.identity))

    def _from_senders(self, signal: str, places: Array, of_leader: Array) -> Sum:
        """Return what each agent gets of a signal, in which each sender has one of the `places`.

        The leader's share is this matrix on its message.
        """
        senders = self.tree[1]
        identity = sp.eye_array(len(of_leader))
        of_agents = _picking(np.r_[places, -1, -1][senders], places[-1] + 1)
        is_pinned = senders[:, None] == len(senders)
        return {
            signal: sp.kron(of_agents, identity, "csr"),
            "leader": sp.kron(sp.csr_array(is_pinned), of_leader, "csr"),
        }

    def _lines(self, sent: Sum) -> Equations:
        """Return the equations of the slots, given what each agent is sent."""
        count = self.held[-1] + 1
        firsts = self.held - self.delays
        before = np.arange(count) - 1
        before[firsts] = -1
        first, earlier, last = (
            sp.kron(_picking(slots, count), self.identity, "csr")
            for slots in (firsts, before, self.held)
        )
        block = Block(
            {
                "sent": sent,
                "shifted": {"sent": first.T, "protocol": earlier},
                "protocol+": {"shifted": sp.kron(sp.eye_array(count), self.predictor.step, "csr")},
                "fresh": {"shifted": last},
                "estimate": {"protocol": last},
            }
        )
        return {name: block.terms(name) for name in ("protocol+", "fresh", "estimate")}


def _picking(columns: Array, width: int) -> Sparse:
    """Return the matrix whose rows pick these columns, or nothing where one is negative."""
    rows = np.flatnonzero(columns >= 0)
    return sp.csr_array((np.ones(len(rows)), (rows, columns[rows])), shape=(len(columns), width))
