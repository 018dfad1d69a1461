"""The start-up on links that lose messages, as many runs side by side."""

import numpy as np
import scipy.sparse as sp

from control_rcorp.claims.start_up import BAND, BARELY, StartUp
from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.model.topology import Topology
from control_rcorp.network.limits import Limits
from control_rcorp.runtime.anti_windup import Limiter
from control_rcorp.runtime.scenario import Scenario
from control_rcorp.runtime.simulation import Simulator
from control_rcorp.runtime.traffic import Traffic
from control_rcorp.support.types import Array

MOST_RUNS, MOST_STATES = 101, 2000  # of all runs together: a sure median against time
MOST_STEPS = 60_000  # which take some ten seconds
WIDTH = 64  # samples at a time


def lossy_start_up(loop: ClosedLoop, limits: Limits | None, lossless: StartUp) -> tuple[Array, int]:
    """Return the samples in which each run settles, or infinity, and the number of runs.

    The runs go on for twice as long as the median one takes. They are seeded, so the same
    regulator always gets the same figures.
    """
    problem, graph = loop.problem, loop.problem.topology.graph
    runs = int(np.clip(MOST_STATES // loop.layout.orders.sum(), 1, MOST_RUNS))
    if 2 * lossless.samples > MOST_STEPS:
        return np.full(runs, np.inf), runs
    weights = sp.csr_array(sp.block_diag([graph.weights] * runs))
    topology = problem.law.topology(Topology(weights, np.tile(graph.pinning, runs)))
    reception = problem.reception.repeated(runs)
    copies = problem.changed(
        problem.agents * runs, topology=topology, others=(), reception=reception
    )
    copies = copies.changed(interaction=problem.interaction and problem.interaction.repeated(runs))
    many = ClosedLoop.of(copies, loop.gains * runs, loop.observers and loop.observers * runs)
    simulator = Simulator(
        many,
        limits and Limiter(many, Limits(limits.lower * runs, limits.upper * runs)),
        Scenario(Traffic.declared(copies, np.random.default_rng(0))),
    )
    floor = np.where(lossless.commanded, 0, BARELY * lossless.largest_errors.max())
    largest, samples = np.zeros((runs, problem.p)), np.zeros(runs)
    while simulator.sample < MOST_STEPS:
        lag = np.tile(
            loop.lag @ problem.leader.at_samples(simulator.sample + np.arange(WIDTH)), (runs, 1)
        )
        errors = simulator.run(WIDTH).errors - lag.T
        sizes = np.abs(errors).reshape(WIDTH, runs, -1, problem.p).max(axis=2)
        # An error that is the largest so far is outside the band, so earlier ones do not matter.
        largest = np.fmax(largest, sizes.max(axis=0))
        outside = (~(sizes <= BAND * largest) & (largest > floor)).any(axis=2)
        after = simulator.sample - np.argmax(outside[::-1], axis=0)
        samples = np.where(outside.any(axis=0), after, samples)
        if simulator.sample >= 2 * max(np.median(samples), lossless.samples):
            return np.where(samples < 0.9 * simulator.sample, samples, np.inf), runs
    return np.full(runs, np.inf), runs
