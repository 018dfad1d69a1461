"""The default design beside the paper's LMIs and LQR: python benchmarks/quality.py [parts...]."""

import control as ct
import numpy as np

import control_rcorp as rc

import _kit  # noqa: F401
import independent
import problems
from reporting import available, main, report, seconds


def plain_lqr(network):
    systems = [network.local_system(i) for i in range(len(network))]
    gains = [ct.dlqr(s.A, s.B, np.eye(s.nstates), np.eye(s.ninputs))[0] for s in systems]
    return rc.Regulator(network, gains)


METHODS = {
    "local LMI": rc.design_local,
    "global LMI": lambda network: rc.design_global(network, max_radius=1),
    "plain LQR": plain_lqr,
    "design": rc.design,
}


def compare(title, networks):
    for name, method in METHODS.items():
        solved = too_large = 0
        for network in networks:
            try:
                solved += independent.radius(method(network)) < 1
            except rc.SizeError:
                too_large += 1
            except (rc.RcorpError, ArithmeticError):
                continue
        figure = f"{solved} of {len(networks)}" + f", {too_large} too large" * bool(too_large)
        report(f"{title}, {name}", figure, solved == len(networks) if name == "design" else None)


def published():
    if not available(problems.usable_plants(), "published plants"):
        return
    networks = [
        problems.trial_network(problems.published_plant(name, speed_up), kind)
        for speed_up in (1, 2)
        for name in problems.usable_plants()
        for kind in problems.LEADERS
    ]
    compare("published plants at two sample times", networks)
    rng, stable, ratios = np.random.default_rng(0), [], []
    for network in networks:
        regulator, fastest = rc.design(network), rc.design_small_gain(network, fastest=True)
        ratios.append((1 - independent.radius(regulator)) / (1 - independent.radius(fastest)))
        for gains in rng.uniform(0.8, 1.2, (20, 4)):
            true = list(map(problems.with_input_gain, network.agents, gains))
            stable.append(independent.radius(regulator, true) < 1)
    figure = f"{sum(stable)} of {len(stable)}"
    report("stable with input gains off by up to 20%", figure, np.mean(stable) >= 0.95)
    report(
        "median share of the fastest rate", f"{np.median(ratios):.2f}", np.median(ratios) >= 0.25
    )


def long_chain():
    network = rc.Network(problems.vehicles(100), rc.Graph.chain(100), problems.leader("ramp", 0.1))
    regulator = rc.design(network)
    peak = independent.amplification(regulator, 1500)
    figure = f"{peak:.2f}, certified {regulator.amplification_bound:.2f}"
    report("amplification of 100 vehicles, design", figure, peak <= 10)
    report("the same, plain LQR", f"{independent.amplification(plain_lqr(network)):.1e}")


def paper_examples():
    radius = independent.radius(rc.design(rc.paper.example_2().network))
    report("Example 2 with no gain given", f"radius {radius:.3f}", radius < 1)

    def refused():
        try:
            rc.design(rc.paper.example_1().network)
        except rc.InfeasibleError:
            return True
        return False

    elapsed, outcome = seconds(refused)
    report("Example 1 ends in InfeasibleError", f"after {elapsed:.1f} s", outcome)


def random():
    compare("random networks", [problems.random_network(seed) for seed in range(300)])


if __name__ == "__main__":
    main(paper_examples, long_chain, published, random)
