"""Robust design, margins and observers: python benchmarks/robustness.py [parts...]."""

import itertools

import control as ct
import numpy as np

import control_rcorp as rc

import _kit  # noqa: F401
import independent
import problems
from reporting import available, main, report


def hull(title, nominal, corners, kind):
    network = rc.Network([nominal] * 4, problems.TRIAL_GRAPH, problems.leader(kind, nominal.dt))
    rng = np.random.default_rng(0)
    cases = list(itertools.product(corners, repeat=4))
    cases += [[problems.inside_hull(corners, rng) for _ in range(4)] for _ in range(500)]
    for name, regulator in (
        ("design", rc.design(network)),
        ("design_robust", rc.design_robust(network, [corners] * 4)),
    ):
        radii = np.array([independent.radius(regulator, agents) for agents in cases])
        figure = f"{(radii < 1).sum()} of {len(radii)} stable, worst radius {radii.max():.4f}"
        report(f"{title}, {name}", figure, radii.max() < 1 if name == "design_robust" else None)


def wide():
    """Corners a factor of 6 apart in gain, for which only loops much slower than nominal exist."""
    car, tank = rc.plants.vehicle(dt=0.1), rc.plants.quadruple_tank(dt=5)
    cars = [rc.plants.vehicle(lag, gain, dt=0.1) for lag in (0.1, 0.8) for gain in (0.4, 2.5)]
    tanks = [rc.plants.quadruple_tank(gain=gain, dt=5) for gain in (0.4, 2.5)]
    graphs = {"trial": problems.TRIAL_GRAPH, "chain": rc.Graph.chain(4), "ring": rc.Graph.ring(4)}
    cases = [(car, cars, name, "ramp", {}) for name in graphs]
    cases += [(car, cars, name, "constant", {"settling_time": 600}) for name in graphs]
    cases += [(car, cars, "chain", "ramp", {"settling_time": 300})]
    cases += [(tank, tanks, "trial", "constant", {"settling_time": 5000})]
    for plant, corners, name, kind, goals in cases:
        title = f"wide {'vehicles' if plant is car else 'tanks'}, {name}, {kind}, {goals}"
        network = rc.Network([plant] * 4, graphs[name], problems.leader(kind, plant.dt))
        try:
            regulator = rc.design_robust(network, [corners] * 4, **goals)
        except rc.InfeasibleError as error:
            report(title, error, False)
            continue
        mixes = itertools.product(corners, repeat=4)
        worst, bound = max(independent.radius(regulator, x) for x in mixes), regulator.radius_bound
        report(title, f"worst radius {worst:.5f}, certified {bound:.5f}", worst <= bound)


def margin(title, network, target=None):
    """Report how tight the margin is, and return how many errors of its size did harm."""
    regulator, rng = rc.design(network), np.random.default_rng(0)
    radius, unstable = rc.robustness_margin(regulator).radius, 0
    for k in range(300):
        agents = []
        for system in network.agents:
            shape = (system.nstates + system.noutputs, system.nstates + system.ninputs)
            error = radius * problems.unit_error(shape, rng, rank_one=k % 2)
            agents.append(problems.perturbed(system, error))
        unstable += independent.radius(regulator, agents) >= 1
    ratio = independent.destabilising_size(regulator, rng, radius) / radius
    figure = f"radius {radius:.2g}, destabilised at {ratio:.2f} times that"
    report(f"margin, {title}", figure, target and ratio <= target)
    return unstable


def margins():
    harm = [
        margin(title, rc.Network(problems.vehicles(len(g)), g, problems.leader("ramp", 0.1)), 10)
        for title, g in (("4 vehicles", problems.TRIAL_GRAPH), ("chain of 10", rc.Graph.chain(10)))
    ]
    for name in available(problems.usable_plants(), "margins of published plants"):
        harm.append(
            margin(name, problems.trial_network(problems.published_plant(name), "constant"))
        )
    figure = f"{sum(harm)} of {300 * len(harm)}"
    report("errors of the certified size that destabilise", figure, not any(harm))


def observers():
    if not available(problems.usable_plants(), "observers"):
        return
    rng, regulate, robust, count = np.random.default_rng(0), 0, 0, 0
    for name, kind in itertools.product(problems.usable_plants(), problems.LEADERS):
        known = problems.trial_network(problems.published_plant(name), kind)
        regulator, n0 = rc.add_observers(rc.design(known)), len(known.exosystem.A0)
        disturbed = [
            rc.agent(s.A, s.B, s.C, s.D, E=rng.standard_normal((s.nstates, n0)), dt=s.dt)
            for s in known.agents
        ]

        def stable(agents, regulator=regulator):
            return np.abs(ct.poles(regulator.closed_loop(agents))).max() < 1

        count += 1
        regulate += stable(disturbed) and independent.steady_error(regulator, disturbed) < 1e-6
        robust += all(
            stable(list(map(problems.with_input_gain, known.agents, gains)))
            for gains in itertools.product((0.95, 1.05), repeat=4)
        )
    report("observers regulate under unknown E", f"{regulate} of {count}", regulate == count)
    report("and stand all 16 corners of input gains off by 5%", f"{robust} of {count}")


def hulls():
    cars = [rc.plants.vehicle(lag, gain, dt=0.1) for lag in (0.1, 0.8) for gain in (0.5, 2)]
    hull("vehicles", rc.plants.vehicle(dt=0.1), cars, "constant")
    tanks = {"built-in tank": rc.plants.quadruple_tank(dt=5)}
    names = available(problems.usable_plants(), "published tanks")
    tanks |= {name: problems.published_plant(name) for name in names if "tank" in name}
    for title, tank in tanks.items():
        hull(title, tank, [problems.with_input_gain(tank, gain) for gain in (0.4, 2.5)], "ramp")


if __name__ == "__main__":
    main(hulls, wide, margins, observers)
