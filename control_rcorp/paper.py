"""The six examples of Gül and Sarsılmaz, ready to use.

Examples
--------
>>> network, regulator = rc.paper.example_2()
>>> round(regulator.spectral_radius, 6)
0.860414
"""

from typing import NamedTuple

from control_rcorp.model.exosystem import Exosystem
from control_rcorp.model.graph import Graph
from control_rcorp.model.plant import agent
from control_rcorp.network.network import Network
from control_rcorp.regulator import Regulator

__all__ = ["Example", "example_1", "example_2", "example_3", "example_4", "example_5", "example_6"]


class Example(NamedTuple):
    """A network, and the paper's gains on it where it gives any."""

    network: Network
    regulator: Regulator | None


def _pair(
    A: float, B: float, A0: float, G2: float, cycle: bool, gains: list[list[float]] | None
) -> Example:
    graph = Graph([[0, int(cycle)], [1, 0]], [1, 0])
    network = Network([agent(A, B, 1, 1)] * 2, graph, Exosystem(A0), internal_model=(A0, G2))
    return Example(network, None if gains is None else Regulator(network, gains, sign=+1))


def example_1() -> Example:
    """Return a stabilisable network that no distributed gain stabilises."""
    return _pair(A=0.5, B=0, A0=10, G2=10, cycle=True, gains=None)


def example_2() -> Example:
    """Return a stabilising gain that has no structured Lyapunov matrix."""
    return _pair(A=0, B=1, A0=2, G2=1, cycle=True, gains=[[1, -1], [-0.9, -2]])


def example_3() -> Example:
    """Return a gain that has a structured Lyapunov matrix but fails Theorem 3."""
    return _pair(A=0.5, B=0, A0=1, G2=1, cycle=False, gains=[[-1, -0.5], [-1, -1]])


def example_4() -> Example:
    """Return stable agents that make an unstable network."""
    return _pair(A=0.5, B=0, A0=10, G2=10, cycle=True, gains=[[-1, -1], [-1, -1]])


def example_5() -> Example:
    """Return a stable network with an unstable agent. It is Example 2, seen again."""
    return example_2()


def example_6() -> Example:
    """Return single and double integrators, with gains from the local LMI."""
    single = agent(1, 1, 1)
    double = agent([[1, 1], [0, 1]], [0.5, 1], [1, 0])
    adjacency = [[0, 0.2, 0, 0.1], [0.2, 0, 0.1, 0.1], [0, 0.2, 0, 0.1], [0, 0, 0, 0]]
    graph = Graph(adjacency, [0.5, 0, 0, 0.1])
    network = Network([single, double] * 2, graph, Exosystem.constant())
    gains = [[-1.3147, -0.1176], [-1.5978, -1.5674, -0.1609]] * 2
    return Example(network, Regulator(network, gains, sign=+1))
