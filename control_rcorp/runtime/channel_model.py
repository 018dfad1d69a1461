"""Which messages of a simulation arrive in time, and what the agents make of them."""

from collections.abc import Iterable, Sequence
from functools import cached_property, reduce

import numpy as np
import scipy.sparse as sp

from control_rcorp.errors import ModelError
from control_rcorp.model.links import LinkParameters
from control_rcorp.model.timebase import whole_samples
from control_rcorp.model.topology import Topology
from control_rcorp.network.problem import Problem
from control_rcorp.support import arguments
from control_rcorp.support.types import Array, Sparse

MOSTLY = 0.6  # of the messages; if more come too late, the design's delay is surely too short
DECLARE_THE_DELAY = (
    "Design with Network(..., links=Links(delay=...)) for the delay that they really have."
)


class ChannelModel:
    """The true links. `shares` has an entry for each link, and the leader as its last column."""

    def __init__(
        self,
        problem: Problem,
        reception: LinkParameters,
        rng: np.random.Generator,
        outages: object = None,
        jitter: bool = True,
        graphs: Sequence[tuple[float, Topology]] = (),
    ) -> None:
        """Take `graphs` with their first samples. Without `jitter`, all take their whole delay."""
        distinct = {id(graph): graph for _, graph in graphs}
        graph = reduce(Topology.with_links_of, distinct.values(), problem.topology.graph)
        self._rng = rng
        self.shares = _with_leader(graph.M, graph.f)
        self.has_leader = bool(graph.f.any())
        self.receivers = receivers = np.repeat(np.arange(len(problem)), np.diff(self.shares.indptr))
        self._switches = np.array([sample for sample, _ in graphs])
        weights = {key: self._weights_of(graph) for key, graph in distinct.items()}
        self._weights = [self._weights_of(problem.topology.graph)]
        self._weights += [weights[id(graph)] for _, graph in graphs]
        delays, losses, periods, self._recording = reception
        self._delays = delays[receivers]
        self._losses = losses[receivers]
        self.periods = periods[:-1].astype(int)  # by agent
        self._periods = periods[self.shares.indices].astype(int)
        self._jitter = jitter and bool(delays.max() > 1)
        self._as_declared = not self._jitter and (delays == problem.reception.delays).all()
        self._patience = np.array([agent.delay for agent in problem.agents])[receivers]
        if self._recording is None:
            # A message takes from one sample up to the delay, each as likely.
            timely = np.where(self._delays > self._patience, self._patience / self._delays, 1)
            self._chances = timely * (1 - self._losses)
        else:
            length = len(self._recording)
            came = np.sort(self._recording[self._recording < np.inf])
            spread = np.arange(len(receivers)) * max(1, length // max(len(receivers), 1))
            self._starts = spread + rng.integers(length)
            in_time = np.searchsorted(came, self._patience, "right")
            timely = (in_time + (not came.size)) / (came.size or 1)
            self._chances = in_time / length
        self._too_late = 1 - float(timely.mean()) if len(timely) else 0
        self._silent = self._outages(problem, outages)
        self._arrived = self.shares.copy()

    def _weights_of(self, graph: Topology) -> Array:
        if not self.shares.nnz:
            return np.zeros(0)
        weights = _with_leader(graph.weights, graph.pinning)
        return np.asarray(weights[self.receivers, self.shares.indices])

    def weights(self, sample: int) -> Array:
        """Return each link's weight in the graph of a sample, which is zero if that lacks it."""
        if not self._switches.size:
            return self._weights[0]
        return self._weights[int(np.searchsorted(self._switches, sample, "right"))]

    @property
    def _is_fixed(self) -> bool:
        return not (self._silent.size or self._switches.size)

    @classmethod
    def declared(
        cls, problem: Problem, rng: np.random.Generator, lossy: bool = True
    ) -> "ChannelModel":
        """Return the links that the design was made for."""
        reception = problem.reception._replace(losses=problem.reception.losses * lossy)
        return cls(problem, reception, rng, jitter=False)

    @cached_property
    def is_perfect(self) -> bool:
        """Whether every message arrives before its receiver compares values."""
        return bool((self._chances == 1).all()) and self._is_fixed

    @property
    def is_as_declared(self) -> bool:
        """Whether there is a message at every sample, and each takes just the declared delay."""
        steady = self._as_declared and self._recording is None and (self._periods == 1).all()
        return bool(steady and self._is_fixed and not self._losses.any())

    def differences(self, sample: int, local: Array, messages: Array, reference: Array) -> Array:
        """Return `Mailbox.error` for the values of this sample, with a row for each agent."""
        if not self.is_perfect:
            shares = self.weights(sample) if self._switches.size else self.shares.data
            self._arrived.data = shares * self._arrivals(sample)
        sent = np.ones((len(local) + 1, len(reference) + 1))  # the ones add the shares up
        sent[:-1, :-1] = messages
        sent[-1, :-1] = reference
        sums = self._arrived @ sent
        return np.where(sums[:, -1:] > 0, local - sums[:, :-1] / sums[:, -1:], 0)

    @property
    def longest_transit(self) -> int:
        """The most samples that a message takes."""
        times = self._delays if self._recording is None else self._recording
        return int(min(times[times < np.inf].max(initial=0), 1e18))

    def transits(self, sample: int) -> tuple[Array, Array]:
        """Return the links on which this sample's message will arrive, and the samples it takes."""
        sent = sample % self._periods == 0
        if self._recording is not None:
            times = self._recording.take(self._starts + sample // self._periods, mode="wrap")
            sent &= times < np.inf
        else:
            times = self._delays
            if self._losses.any():
                sent &= self._rng.random(len(sent)) >= self._losses
            if self._jitter:
                times = np.ceil(times * (1 - self._rng.random(len(sent))))
        links = np.flatnonzero(self._outside_outages(sent, sample))
        return links, times[links].astype(int)

    def transits_of_arrivals(self, sample: int) -> tuple[Array, Array]:
        """Do the same, such that just the messages that `differences` takes are in time."""
        if self._recording is not None or self.is_perfect:
            return self.transits(sample)
        shares = self._rng.random(len(self._chances)) / (1 - self._losses)
        times = np.floor(self._delays * shares) + 1 if self._jitter else self._delays
        links = np.flatnonzero(self._outside_outages(shares < 1, sample))
        return links, np.minimum(times, self._delays)[links].astype(int)

    def speaking(self, sample: int) -> Array:
        """Tell which agents' radios send at a sample."""
        return np.asarray(sample % self.periods == 0)

    def in_time(self, links: Array, times: Array) -> Array:
        """Return those of the links whose message comes before its receiver compares values."""
        return links[times <= self._patience[links]]

    def _arrivals(self, sample: int) -> Array:
        """Tell for each link whether the message of this sample will come in time."""
        if self._recording is None:
            arrived = self._rng.random(len(self._chances)) < self._chances
        else:
            arrived = self._recording.take(self._starts + sample, mode="wrap") <= self._patience
        return self._outside_outages(arrived, sample)

    def _outside_outages(self, arrived: Array, sample: int) -> Array:
        if self._silent.size:
            links, first, end = self._silent.T
            arrived[links[(first <= sample) & (sample < end)].astype(int)] = False
        return arrived & (self.weights(sample) > 0) if self._switches.size else arrived

    def notes(self, remedy: str = DECLARE_THE_DELAY) -> list[str]:
        """Say so if most messages come too late."""
        note = f"{self._too_late:.0%} of the messages come too late, and are ignored. {remedy}"
        return [note] if self._too_late > MOSTLY else []

    def _outages(self, problem: Problem, outages: object) -> Array:
        """Return a row for each outage: its link, its first sample, and the one after its last."""
        form = "outages must be a list of (sender, receiver, from, until)"
        if not isinstance(outages, Iterable | None) or isinstance(outages, str | bytes):
            raise ModelError(f"{form}.")
        rows = []
        for k, outage in enumerate(() if outages is None else outages):
            is_row = isinstance(outage, list | tuple | np.ndarray)
            if not is_row or np.array(outage, object).shape != (4,):
                raise ModelError(f"{form}, but entry {k} is {outage!r:.60}.")
            sender, receiver, start, end = outage
            of_leader = isinstance(sender, str) and sender == "leader"
            j = len(problem) if of_leader else problem.lookup.index(sender, "An outage's sender")
            i = problem.lookup.index(receiver, "An outage's receiver")
            links = np.arange(*self.shares.indptr[i : i + 2])
            link = links[self.shares.indices[links] == j]
            if not link.size:
                raise ModelError(
                    f"In outages[{k}], {receiver!r:.60} does not hear {sender!r:.60}. Name a link "
                    "of the graph, with the sender first."
                )
            times = arguments.bounds([start, np.inf if end is None else end], "An outage's times")
            if len(times) != 2 or times[0] > times[1]:
                raise ModelError(f"outages[{k}] ends before it begins. Give from, then until.")
            rows.append([link[0], *whole_samples(times, problem.dt)])
        return np.array(rows).reshape(-1, 3)


def _with_leader(among_agents: Sparse, of_leader: Array) -> Sparse:
    return sp.csr_array(sp.hstack([among_agents, sp.csr_array(of_leader[:, None])], "csr"))
