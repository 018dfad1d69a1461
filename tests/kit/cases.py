"""Small problems that several test files use."""

import numpy as np
import pytest

import control_rcorp as rc

import problems

PUBLISHED = problems.usable_plants() or [
    pytest.param(
        None, marks=pytest.mark.skip(reason="the collection of published plants is absent")
    )
]
CONSTANT = rc.Exosystem.constant()
EXAMPLE_6 = rc.paper.example_6().network


def platoon(graph=problems.TRIAL_GRAPH, kind="ramp", dt=0.1):
    return rc.Network(problems.vehicles(len(graph), dt), graph, problems.leader(kind, dt))


def mixed(seed=0):
    """Return a cyclic network with different orders and inputs, D ≠ 0, and random E and F."""
    rng = np.random.default_rng(seed)
    agents = [problems.random_agent(rng, n, 2, m, True) for n, m in ((1, 3), (3, 3), (2, 4))]
    graph = rc.Graph([[0, 0, 0.5], [2, 0, 1], [0, 1, 0]], [1, 0, 0.7])
    leader = rc.Exosystem.constant(dt=True) + rc.Exosystem.sine(0.7, dt=True)
    E = [rng.standard_normal((system.nstates, 3)) for system in agents]
    F = [rng.standard_normal((2, 3)) for _ in agents]
    return rc.Network(agents, graph, leader, E=E, F=F), agents, E, F


def alone(system, leader=CONSTANT, **options):
    return rc.Network([system], rc.Graph.chain(1), leader, **options)
