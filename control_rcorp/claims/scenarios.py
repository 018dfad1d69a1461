"""The scenarios in which goals are judged: other graphs, vertex models, and imperfect links."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from control_rcorp.claims.performance import Performance, Setup
from control_rcorp.loop.closed_loop import ClosedLoop, Regulating, loop_of
from control_rcorp.loop.interconnection import Interconnection
from control_rcorp.network.problem import Problem

MOST_EARLY_DELAYS = 8  # that are tried, from none up to the declared one


class DesignScenario(NamedTuple):
    """One way in which the loop may really be. By default it is the nominal loop."""

    graph: int = 0  # k is also_on[k - 1]
    topology: int = 0  # its place in `Problem.topologies`, since a graph may have two
    vertex: int | None = None  # every agent is at its vertex of this number
    delay: int | None = None  # the most samples that a message takes, if fewer than declared
    lossy: bool = False

    @classmethod
    def every(cls, problem: Problem, vertices: int) -> Iterator["DesignScenario"]:
        """Yield those of a problem. Only early messages are combined, with each graph."""
        graphs = [cls(graph, k) for k, graph in enumerate(problem.graph_numbers)]
        yield from graphs
        yield from (cls(vertex=k) for k in range(vertices))
        if declared := problem.law.early_delay(problem.reception):
            delays = np.unique(np.linspace(0, declared - 1, MOST_EARLY_DELAYS).round())
            yield from (X._replace(delay=int(delay)) for X in graphs for delay in delays)
        if problem.reception.losses.any():
            yield cls(lossy=True)

    @property
    def is_of_links(self) -> bool:
        """Whether messages are early or lost."""
        return self.lossy or self.delay is not None

    def loop(self, nominal: ClosedLoop, setup: Setup) -> ClosedLoop:
        """Return its linear loop, which loses no message."""
        on_graph = nominal.on_each_graph()[self.topology] if self.graph else nominal
        interconnection = on_graph.interconnection
        problem = on_graph.problem

        def varied() -> Interconnection:
            if self.vertex is not None:
                return interconnection.around(setup.vertices[self.vertex])
            delays = np.minimum(problem.reception.delays, self.delay or 0)
            early = problem.changed(reception=problem.reception._replace(delays=delays))
            return Interconnection(early, interconnection.groups)

        if self.vertex is None and self.delay is None:
            return on_graph
        return ClosedLoop(interconnection.varied(self, varied), nominal.stacked_gains)

    def __str__(self) -> str:
        if self.graph:
            return f"on also_on[{self.graph - 1}] {self._replace(graph=0)}".rstrip()
        if self.vertex is not None:
            return f"at vertex {self.vertex}"
        if self.delay is not None:
            return "with early messages"
        return "with lost messages" if self.lossy else ""


NOMINAL = DesignScenario()


class Measurements:
    """`measurements[scenario]` is the performance of one set of gains there."""

    _performances: dict[DesignScenario, Performance]

    def __init__(self, loop: ClosedLoop, setup: Setup) -> None:
        self.loop = loop
        self.setup = setup
        self._performances = {}

    @property
    def scenarios(self) -> list[DesignScenario]:
        """Every scenario of the loop."""
        return list(DesignScenario.every(self.loop.problem, len(self.setup.vertices)))

    @property
    def of_graphs(self) -> list[DesignScenario]:
        """The scenarios of the nominal plants, on each topology."""
        return self.scenarios[: len(self.loop.problem.topologies)]

    def adopt(self, other: "Measurements") -> None:
        """Take over what a design's final check has measured of the same loop."""
        for scenario, performance in other._performances.items():
            self[scenario].adopt(performance)

    def __getitem__(self, scenario: DesignScenario) -> Performance:
        if scenario.lossy and self.setup.rough:  # runs at random are too slow for a search
            scenario = NOMINAL
        if scenario not in self._performances:
            loop = scenario.loop(self.loop, self.setup)
            lossless = self[NOMINAL] if scenario.lossy else None
            self._performances[scenario] = Performance(loop, self.setup, lossless)
        return self._performances[scenario]


class Measured(Regulating):
    """The part of a `Regulator` that goals can know: it has its measurements."""

    _measurements: Measurements


def measurements_of(regulator: Measured) -> Measurements:
    """Return a regulator's measurements, from the initial state of its goals."""
    loop_of(regulator)
    return regulator._measurements
