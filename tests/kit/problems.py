"""The problems that the benchmarks and the tests share."""

import functools
import json
from pathlib import Path

import control as ct
import numpy as np
import scipy.sparse as sp

import control_rcorp as rc

PLANT_FILE = Path(__file__).resolve().parents[3] / "shared" / "plants.json"
TRIAL_GRAPH = rc.Graph([[0, 0, 0, 1], [1, 0, 0, 1], [0, 1, 0, 0], [0, 0, 1, 0]], [1, 0, 0, 0])
LEADERS = ("constant", "ramp", "sine")


def plant_records():
    """Return the collection of published plants by name, or nothing where it is absent."""
    if not PLANT_FILE.exists():
        return {}
    return {record["name"]: record for record in json.loads(PLANT_FILE.read_text())}


def usable_plants():
    """Return the names of the plants that can track a constant."""
    return [name for name in plant_records() if name != "davison_wang_dt"]


def published_plant(name, speed_up=1):
    record = plant_records()[name]
    system = ct.ss(*(record[X] for X in "ABCD"), record["dt"])
    return system if record["dt"] is True else system.sample(record["suggested_dt"] / speed_up)


def leader(kind, dt):
    """Return a constant, a ramp, or a constant plus a sine of 0.05 rad per sample."""
    if kind == "ramp":
        return rc.Exosystem.ramp(dt=dt)
    constant = rc.Exosystem.constant(dt=dt)
    return constant if kind == "constant" else constant + rc.Exosystem.sine(0.05 / dt, dt=dt)


def with_input_gain(system, gain):
    """Scale the controls of a plant that has no exo inputs."""
    return ct.ss(system.A, system.B * gain, system.C, system.D * gain, system.dt)


def trial_network(plant, kind):
    """Put four variants of a plant on the trial graph: agent i has B times 1 + 0.1 i."""
    agents = [ct.ss(plant.A, plant.B * (1 + 0.1 * i), plant.C, plant.D, plant.dt) for i in range(4)]
    return rc.Network(agents, TRIAL_GRAPH, leader(kind, plant.dt))


def random_agent(rng, n, p=1, m=None, feedthrough=False):
    """Return a plant whose spectral radius lies between 0.5 and 1.2."""
    m = m or p
    A = rng.standard_normal((n, n))
    A *= rng.uniform(0.5, 1.2) / np.abs(np.linalg.eigvals(A)).max()
    D = rng.standard_normal((p, m)) * feedthrough
    return rc.agent(A, rng.standard_normal((n, m)), rng.standard_normal((p, n)), D)


def random_graph(rng, n, pins=1, cyclic=True):
    """Return a random tree from agent 0, plus about n further edges, with random weights."""
    listeners = np.r_[np.arange(1, n), rng.integers(0, n, n)]
    speakers = np.r_[rng.integers(0, np.arange(1, n)), rng.integers(0, n, n)].astype(int)
    if cyclic:
        listeners, speakers = np.r_[listeners, 0], np.r_[speakers, n - 1]
    keep = listeners != speakers if cyclic else listeners > speakers
    weights = rng.uniform(0.5, 2, keep.sum())
    pinning = np.zeros(n)
    pinning[np.r_[0, 1 + rng.choice(n - 1, pins - 1, replace=False)].astype(int)] = 1
    return rc.Graph(sp.csr_array((weights, (listeners[keep], speakers[keep])), (n, n)), pinning)


def random_network(seed, most_agents=30, cyclic=True):
    """Return different agents with one to three outputs, with or without D, often with one pin."""
    rng = np.random.default_rng(seed)
    n, p = int(rng.integers(3, most_agents + 1)), int(rng.integers(1, 4))
    feedthrough = rng.random() < 0.5
    agents = [
        random_agent(rng, p + int(rng.integers(0, 4)), p, p + int(rng.integers(0, 2)), feedthrough)
        for _ in range(n)
    ]
    pins = 1 if rng.random() < 0.6 else int(rng.integers(1, n))
    graph = random_graph(rng, n, pins, cyclic)
    return rc.Network(agents, graph, leader(LEADERS[rng.integers(3)], True))


def benchmark_ring(n, seed=0):
    """Return a two-way ring with every fourth agent pinned, that tracks a sine."""
    rng = np.random.default_rng(seed)
    one_way = sp.csr_array((np.ones(n), (np.arange(n), (np.arange(n) + 1) % n)))
    graph = rc.Graph(one_way + one_way.T, np.arange(n) % 4 == 0)
    agents = [random_agent(rng, int(rng.integers(1, 5))) for _ in range(n)]
    return rc.Network(agents, graph, rc.Exosystem.sine(0.3, dt=True))


def large_network(n, seed=0):
    """Return different agents of 3 to 8 states on a sparse random graph, a tenth of them pinned."""
    rng = np.random.default_rng(seed)
    agents = [random_agent(rng, int(rng.integers(3, 9))) for _ in range(n)]
    return rc.Network(agents, random_graph(rng, n, max(1, n // 10)), rc.Exosystem.constant())


def vehicles(count, dt=0.1):
    """Return vehicles whose engine lags run from 0.2 to 0.5 s."""
    return [rc.plants.vehicle(lag, dt=dt) for lag in np.linspace(0.2, 0.5, count)]


def in_other_units(system, rng, states=1e8, inputs=1e6):
    """Return the same plant with units that differ by up to these factors."""
    s = states ** rng.uniform(-0.5, 0.5, system.nstates)[:, None]
    u = inputs ** rng.uniform(-0.5, 0.5, system.ninputs)
    return ct.ss(s * system.A / s.T, s * system.B * u, system.C / s.T, system.D * u, system.dt)


def perturbed(system, error):
    """Add [δA δB; δC δD] to a plant that has no exo inputs."""
    n = system.nstates
    A, B, C, D = error[:n, :n], error[:n, n:], error[n:, :n], error[n:, n:]
    return ct.ss(system.A + A, system.B + B, system.C + C, system.D + D, system.dt)


def unit_error(shape, rng, rank_one):
    """Return a random matrix whose nonzero singular values are 1."""
    U, _, V = np.linalg.svd(rng.standard_normal(shape), full_matrices=False)
    return U[:, :1] @ V[:1] if rank_one else U @ V


def inside_hull(corners, rng):
    """Return a random convex combination of plants."""
    shares = rng.dirichlet(np.ones(len(corners)))
    parts = (np.tensordot(shares, [getattr(c, X) for c in corners], 1) for X in "ABCD")
    return ct.ss(*parts, corners[0].dt)


def sampled_lags(K, T, dt, delays=None):
    """Return the transfer matrix of K / ((T₁s + 1)(T₂s + 1)...), with dead times in samples."""
    entries = [
        [
            ct.tf(gain, functools.reduce(np.convolve, [[t, 1] for t in lags])).sample(dt)
            for gain, lags in zip(*row, strict=True)
        ]
        for row in zip(K, T, strict=True)
    ]
    delays = np.zeros(np.shape(K), int) if delays is None else delays
    num = [[entry.num[0][0] for entry in row] for row in entries]
    den = [
        [np.r_[entry.den[0][0], np.zeros(d)] for entry, d in zip(*row, strict=True)]
        for row in zip(entries, delays, strict=True)
    ]
    return ct.tf(num, den, dt)


def random_process(rng):
    """Return up to 3 by 3 lags with dead time, of up to 10,000 samples each."""
    p = int(rng.integers(1, 4))
    m = int(rng.integers(p, 4))
    K = rng.uniform(0.3, 1, (p, m)) * rng.choice([-1, 1], (p, m)) + 4 * np.eye(p, m)
    T = [[rng.uniform(5, 100, rng.integers(1, 3)).round() for _ in range(m)] for _ in range(p)]
    delays = rng.integers(0, 8, (p, m)) * rng.integers(2)
    return sampled_lags(
        K * 10 ** rng.uniform(-2, 2, m), T, rng.choice([0.01, 0.03, 0.1, 1]), delays
    )


def three_masses(wall, damping, dt):
    """Return three masses on springs, pushed and measured at both ends."""
    K = np.diag([1, 0.5, 0.8]) @ [[1 + wall, -1, 0], [-1, 3, -2], [0, -2, 2]]
    B = np.vstack([np.zeros((3, 2)), [[1, 0], [0, 0], [0, 0.8]]])
    return ct.ss(
        np.block([[0 * K, np.eye(3)], [-K, -damping * K]]), B, np.eye(6)[[0, 2]], 0
    ).sample(dt)


def typed_sine(angle, digits):
    """Return a sine's matrix as a paper prints it."""
    return np.round([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]], digits)


def coupled_process(seed):
    """Return strongly coupled lags at fast sampling, which mostly have a slow unstable zero."""
    rng, p = np.random.default_rng(seed), 2 + seed % 2
    K, T = rng.integers(1, 6, (p, p)) + 0.1 * np.eye(p), rng.integers(5, 100, (p, p, 2))
    dt, delays = rng.choice([0.01, 0.03, 0.1]), rng.integers(0, 5, (p, p)) * (seed % 3 == 0)
    return sampled_lags(K, T, dt, delays)
