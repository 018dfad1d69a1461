"""The cases behind the designs' constants: python benchmarks/engine.py [cases...].

To recheck a constant, change it for one run: python benchmarks/engine.py zeros hinfinity.SLACK=0.5.
"""

import ast
import re
import sys
from functools import partial

import control as ct
import numpy as np

import control_rcorp as rc
from control_rcorp.numerics import contraction, stacks
from control_rcorp.synthesis.small_gain import tightening

import _kit  # noqa: F401
import independent
import problems
from reporting import available, main, report, seconds

# The default design of release 0.1.0: 1 - spectral_radius and 1 - radius_bound, for a constant, a
# ramp and a sine. Each plant has a row for its sample time and, if continuous, one for half of it.
RELEASED = {
    "quadtank_minphase": [
        (1.459e-2, 1.214e-2, 7.018e-3, 6.826e-3, 4.619e-3, 3.838e-3),
        (1.450e-2, 1.414e-2, 7.017e-3, 6.826e-3, 4.595e-3, 3.838e-3),
    ],
    "quadtank_nonminphase": [
        (1.487e-3, 1.437e-3, 7.017e-4, 6.826e-4, 6.265e-4, 6.056e-4),
        (8.374e-4, 8.079e-4, 3.942e-4, 3.838e-4, 3.527e-4, 3.408e-4),
    ],
    "platoon_vehicle": [
        (1.077e-2, 1.043e-2, 5.240e-3, 5.119e-3, 3.405e-3, 2.878e-3),
        (1.076e-2, 1.043e-2, 5.240e-3, 5.119e-3, 3.406e-3, 2.878e-3),
    ],
    "pvtol": [
        (6.056e-3, 5.119e-3, 2.211e-3, 2.158e-3, 1.918e-3, 1.619e-3),
        (3.409e-3, 2.878e-3, 1.657e-3, 1.619e-3, 1.438e-3, 1.396e-3),
    ],
    "flexible_servo": [
        (6.068e-3, 5.951e-3, 3.935e-3, 3.838e-3, 2.567e-3, 2.158e-3),
        (3.414e-3, 3.318e-3, 2.213e-3, 2.158e-3, 1.450e-3, 1.214e-3),
    ],
    "l1011": [
        (1.444e-2, 1.214e-2, 7.007e-3, 6.826e-3, 4.567e-3, 3.838e-3),
        (1.439e-2, 1.214e-2, 6.993e-3, 6.826e-3, 4.548e-3, 3.838e-3),
    ],
    "distillation_davison": [
        (1.359e-2, 1.049e-2, 5.245e-3, 5.119e-3, 4.565e-3, 3.838e-3),
        (6.820e-3, 5.803e-3, 2.205e-3, 2.158e-3, 2.571e-3, 2.486e-3),
    ],
    "drum_boiler": [
        (1.447e-2, 1.404e-2, 6.999e-3, 6.826e-3, 4.557e-3, 3.838e-3),
        (1.442e-2, 1.214e-2, 6.998e-3, 6.826e-3, 4.538e-3, 3.838e-3),
    ],
    "underwater_servo": [
        (4.534e-3, 3.838e-3, 1.655e-3, 1.619e-3, 1.434e-3, 1.214e-3),
        (3.401e-3, 3.343e-3, 1.655e-3, 1.619e-3, 1.434e-3, 1.214e-3),
    ],
    "ship_heading": [
        (1.437e-2, 1.214e-2, 6.990e-3, 6.826e-3, 4.509e-3, 3.838e-3),
        (1.437e-2, 1.214e-2, 6.989e-3, 6.826e-3, 4.480e-3, 3.838e-3),
    ],
    "ammonia_reactor_dt": [(1.455e-2, 1.214e-2, 7.028e-3, 6.826e-3, 4.601e-3, 3.838e-3)],
    "cold_rolling_mill_dt": [(1.469e-2, 1.214e-2, 7.048e-3, 6.826e-3, 4.642e-3, 3.838e-3)],
    "satellite_dt": [(4.692e-3, 4.598e-3, 1.663e-3, 1.619e-3, 1.460e-3, 1.401e-3)],
    "compleib_ac1": [
        (1.436e-2, 1.214e-2, 6.992e-3, 6.826e-3, 4.504e-3, 3.838e-3),
        (1.437e-2, 1.214e-2, 6.991e-3, 6.826e-3, 4.439e-3, 3.838e-3),
    ],
    "compleib_he1": [
        (1.666e-2, 1.214e-2, 7.302e-3, 6.826e-3, 4.594e-3, 3.838e-3),
        (1.503e-2, 1.410e-2, 7.107e-3, 6.826e-3, 4.660e-3, 3.838e-3),
    ],
    "compleib_rea1": [
        (1.456e-2, 1.214e-2, 7.029e-3, 6.826e-3, 4.600e-3, 4.496e-3),
        (1.096e-2, 1.052e-2, 7.029e-3, 6.826e-3, 4.594e-3, 3.838e-3),
    ],
    "compleib_psm": [
        (1.469e-2, 1.214e-2, 5.258e-3, 5.119e-3, 4.639e-3, 3.838e-3),
        (1.453e-2, 1.214e-2, 7.004e-3, 6.826e-3, 4.596e-3, 4.463e-3),
    ],
}
MODULE = r"control_rcorp\.(numerics|synthesis\.(small_gain|paper|robust))\."
RAMP = rc.Exosystem.ramp(dt=True)


def alone(plant, leader):
    return rc.Network([plant], rc.Graph.chain(1), leader)


def trials(speed_ups=(1, 2)):
    for name in available(problems.usable_plants(), "published plants"):
        for speed_up in speed_ups:
            for kind in problems.LEADERS:
                yield problems.trial_network(problems.published_plant(name, speed_up), kind)


def with_radius(networks, shares, **more):
    """Ask for shares of the fastest certified rate."""
    for network in networks:
        rate = 1 - rc.design_small_gain(network, fastest=True, progress=False).radius_bound
        yield from ((network, dict(max_radius=1 - share * rate, **more)) for share in shares)


def chains():
    for kind in problems.LEADERS:
        for count in (2, 6, 30, 200):
            cars = problems.vehicles(2) * (count // 2)
            yield rc.Network(cars, rc.Graph.chain(count), problems.leader(kind, 0.1))


def zeros():
    """Random plants with a zero just outside the ramp's mode."""
    for seed in range(20):
        for distance in (3e-5, 1e-3):
            A, B, C, _ = independent.matrices(problems.random_agent(np.random.default_rng(seed), 6))
            x = np.linalg.solve((1 + distance) * np.eye(6) - A, B)
            plant = rc.agent(A, B, C - C @ x @ x.T / (x.T @ x))
            yield alone(plant, RAMP), dict(max_amplification=1.03)


def processes():
    """Coupled lags at fast sampling, on a ring."""
    for seed in range(60):
        agents = [problems.coupled_process(seed)] * 2
        yield rc.Network(agents, rc.Graph.ring(2), rc.Exosystem.constant()), {}


def slow():
    """Loops that a tight peak, a long ring or fast sampling slows down."""
    for network in trials([1]):
        yield alone(network.agents[0], network.exosystem), dict(max_amplification=1.001)
    for kind in problems.LEADERS:
        for graph in (rc.Graph.chain(1000), rc.Graph.ring(1000)):
            cars = problems.vehicles(1, 1e-3) * 1000
            yield rc.Network(cars, graph, problems.leader(kind, 1e-3)), {}


def awkward():
    """Growing references near a zero, and slow modes that no input reaches."""
    for zero in (1.3, 1.5):
        plant = ct.tf([1, -zero], [1, -0.5, 0], True)
        for allowed in (100, None):
            yield alone(plant, rc.Exosystem(1.2)), dict(max_amplification=allowed)
    for seed in range(12):
        rng = np.random.default_rng(seed)
        A, B, C, _ = independent.matrices(problems.random_agent(rng, 4))
        A[3], A[3, 3], B[3] = 0, 1 - 0.1 ** (2 + seed % 4), 0
        T = np.linalg.qr(rng.standard_normal((4, 4)))[0]
        plant = rc.agent(T @ A @ T.T, T @ B, C @ T.T, dt=True)
        yield problems.trial_network(plant, problems.LEADERS[seed % 3]), {}


def small_networks():
    """Networks whose LMIs take a fraction of a second each."""
    yield from list(trials([1]))[::4]
    yield from (problems.random_network(seed, 4) for seed in range(12))


def well_pinned():
    """Put published plants with D = 0 on a graph that Corollary 1 allows."""
    graph = rc.Graph([[0, 1], [0.5, 0]], [10, 10])
    networks = (n for n in list(trials([1]))[::2] if not n.agents[0].D.any())
    return (rc.Network(n.agents[:2], graph, n.exosystem) for n in networks)


def hulls():
    """Input gains from 0.6 to 1.6, with and without weights."""
    for k, network in enumerate(list(trials([1]))[::4]):
        if (plant := network.agents[0]).nstates < 6:
            corners = [problems.with_input_gain(plant, gain) for gain in (0.6, 1.6)]
            pair = rc.Network([plant] * 2, rc.Graph.ring(2), network.exosystem)
            yield pair, dict(method=rc.design_robust, models=[corners] * 2, R=1 if k % 2 else None)


CASES = {
    "published": lambda: ((network, {}) for network in trials()),
    "fastest": lambda: ((network, dict(fastest=True)) for network in trials()),
    "radius": lambda: with_radius(trials([1]), (0.3, 0.9)),
    "weights": lambda: ((network, dict(Q=1, R=1)) for network in trials([1])),
    "random": lambda: ((problems.random_network(seed), {}) for seed in range(60)),
    "chains": lambda: ((network, dict(fastest=True)) for network in chains()),
    "chain-default": lambda: ((network, {}) for network in chains()),
    "chain-radius": lambda: with_radius(chains(), (0.01, 0.3, 0.9)),
    "zeros": zeros,
    "processes": processes,
    "slow": slow,
    "awkward": awkward,
    "global": lambda: ((n, dict(method=rc.design_global)) for n in small_networks()),
    "global-fastest": lambda: (
        (n, dict(method=rc.design_global, fastest=True)) for n in small_networks()
    ),
    "local": lambda: ((n, dict(method=rc.design_local)) for n in well_pinned()),
    "hulls": hulls,
}


def attempt(network, options):
    options = dict(options, progress=False)
    try:
        return options.pop("method", rc.design_small_gain)(network, **options)
    except (rc.InfeasibleError, rc.SolverError):
        return None


def run(name):
    if not available(cases := list(CASES[name]()), name):
        return
    elapsed, regulators = seconds(lambda: [attempt(*case) for case in cases])
    solved = list(filter(None, regulators))
    figure = f"{len(solved)} of {len(cases)} in {elapsed:.1f} s"
    if solved:
        rows = [
            (1 - r.radius_bound, r.amplification_bound or np.nan, max(map(np.linalg.norm, r.gains)))
            for r in solved
        ]
        means = np.exp(np.log(rows).mean(axis=0))
        figure += "; geometric mean rate {:.4g}, amplification {:.4g}, gain {:.4g}".format(*means)
        figure = figure.replace(" amplification nan,", "")
    report(name, figure, len(solved) == len(cases))
    if name == "published" and solved:
        rates = [
            (1 - independent.radius(r), 1 - r.radius_bound) if r else (0, 0) for r in regulators
        ]
        released = [(RELEASED[plant] * 2)[:2] for plant in problems.usable_plants()]
        ratios = (rates / np.reshape(released, (-1, 2))).min(axis=0)
        for what, ratio in zip(("true", "certified"), ratios, strict=True):
            report(f"worst {what} rate over the released one", f"{ratio:.3f}", ratio >= 0.9)


def weighted():
    """Yield published plants on the trial graph, and vehicles on rings and chains."""
    names = available(problems.usable_plants(), "published plants")
    for kind in problems.LEADERS:
        for name in names:
            plant = problems.published_plant(name)
            yield rc.Network([plant] * 4, problems.TRIAL_GRAPH, problems.leader(kind, plant.dt))
        for graph in (rc.Graph.ring(3), rc.Graph.ring(30), rc.Graph.chain(5), rc.Graph.chain(50)):
            yield rc.Network(problems.vehicles(1) * len(graph), graph, problems.leader(kind, 0.1))


def own_rate(A, B, K):
    return 1 - np.abs(np.linalg.eigvals(A - B @ K)).max()


def value_iteration(A, B, Q, R):
    """Return the LQR gain, also where a mode next to the unit circle defeats `control.dlqr`."""
    X = Q
    for _ in range(3000):
        K = np.linalg.solve(R + B.T @ X @ B, B.T @ X @ A)
        X = Q + K.T @ R @ K + (A - B @ K).T @ X @ (A - B @ K)
    return K


def spread(values):
    return "median {:.3g}, nine in ten under {:.3g}, worst {:.3g}".format(
        *np.quantile(values, [0.5, 0.9, 1])
    )


def near():
    """Measure the gains that take the place of an LQR gain whose peak is not allowed.

    The peak caps the rate. Where the fastest design is slower than LQR, so must these be.
    """
    rows, others = [], 0
    for network in weighted():
        local, fastest = network.local_system(0), None
        A, B = local.A, local.B
        for Q, R in ((1, 1), (1, 1e4), (100, 1)):
            regulator = attempt(network, dict(Q=Q, R=R))
            if "LQR" not in str(regulator):
                continue
            others += "near LQR" not in regulator.attempts[-1].outcome
            K = regulator.gains[0]
            K0 = ct.dlqr(A, B, Q * np.eye(len(A)), R * np.eye(len(K)), method="scipy")[0]
            fastest = fastest or own_rate(A, B, attempt(network, dict(fastest=True)).gains[0])
            rate, wanted = own_rate(A, B, K), own_rate(A, B, K0)
            distance = np.linalg.norm(K - K0) / np.linalg.norm(K0)
            rows.append((wanted, min(wanted, fastest), rate, distance, 1 - regulator.radius_bound))
    wanted, allowed, rate, distance, certified = np.array(rows).T
    report("near", f"{len(rows)} gains, {others} from other methods", not others)
    report("  slower than LQR by", spread(wanted / rate))
    report("  of which the peak forces", spread(wanted / allowed))
    report("  slower than the peak allows by", spread(allowed / rate), max(allowed / rate) < 10)
    report("  |K - K_lqr| / |K_lqr|", spread(distance))
    report("  geometric mean certified rate", f"{np.exp(np.log(certified).mean()):.3g}")


def plant_weights():
    """Compare the loop for a Q on the plant alone with the plant's own LQR loop, or the default."""
    rows = []
    for network in weighted():
        if len(network) > 4:
            continue
        single = alone(network.agents[0], network.exosystem)
        A, B, C, _ = independent.matrices(network.agents[0])
        default = 1 - rc.design(single).spectral_radius
        for Q, R in ((np.eye(len(A)), 1), (C.T @ C + 1e-6 * np.eye(len(A)), 100)):
            own = own_rate(A, B, value_iteration(A, B, Q, R * np.eye(B.shape[1])))
            regulator = rc.design_acyclic(single, Q=Q, R=R, progress=False)
            slowdown = min(own, default) / (1 - regulator.spectral_radius)
            rows.append((slowdown, independent.amplification(regulator)))
    slowdown, peak = np.array(rows).T
    report(f"plant-weights, {len(rows)} loops slower by", spread(slowdown), max(slowdown) < 10)
    report("  their peaks", spread(peak))


def given():
    """Certify designed gains afresh, with no claim to start from."""
    rows = []
    for network, goal in [*CASES["published"](), *zeros(), *slow(), *awkward()]:
        if regulator := attempt(network, goal):
            channel = stacks.stack([contraction.Channel(*independent.local_matrices(regulator, 0))])
            allowed = network.graph.peak_gain(goal.get("max_amplification", 10))
            own = regulator.certificate.proofs[0]
            rate, _, margin = tightening.certify(channel, np.r_[allowed], np.r_[own.peak])
            rows.append((margin[0] > 0, (1 - rate.alpha[0]) / (1 - own.radius)))
    proved, ratios = np.array(rows).T
    figure = (
        f"{proved.sum():.0f} of {len(rows)}; worst rate {np.nanmin(ratios):.2f} of the design's"
    )
    report("given", figure, proved.all())


if __name__ == "__main__":
    for change in (word for word in sys.argv[1:] if "=" in word):
        module, constant, value = change.replace("=", ".").split(".", 2)
        (owner,) = (m for name, m in sys.modules.items() if re.fullmatch(MODULE + module, name))
        getattr(owner, constant)  # a misspelt name must not pass for a constant without effect
        setattr(owner, constant, ast.literal_eval(value))
    cases = {name: partial(run, name) for name in CASES}
    studies = {"near": near, "plant-weights": plant_weights, "given": given}
    main(names=[word for word in sys.argv[1:] if "=" not in word], **cases, **studies)
