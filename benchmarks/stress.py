"""Random problems, half of them badly scaled or malformed: python benchmarks/stress.py [count]."""

import collections
import multiprocessing
import sys
import time
import warnings

import numpy as np

import control_rcorp as rc

import _kit  # noqa: F401
import independent
import problems
from junk import JUNK, call_with_junk, valid_calls

HANG_SECONDS = 120


def design_and_check(seed, scaled):
    """Design a random network by a random method, and check all that the result claims."""
    rng = np.random.default_rng([seed, 1])
    method = rng.choice(["design"] * 5 + ["fastest", "radius", "weights", "global", "acyclic"])
    network = problems.random_network(seed, 4 if method == "global" else 6, method != "acyclic")
    if scaled:
        agents = [problems.in_other_units(system, rng) for system in network.agents]
        network = rc.Network(agents, network.graph, network.exosystem)
    try:
        regulator = {
            "design": lambda: rc.design(network),
            "fastest": lambda: rc.design(network, fastest=True),
            "radius": lambda: rc.design_small_gain(network, max_radius=0.999),
            "weights": lambda: rc.design(network, Q=1, R=10),
            "global": lambda: rc.design_global(network, max_radius=1),
            "acyclic": lambda: rc.design_acyclic(network),
        }[method]()
    except rc.RcorpError as error:
        return f"{method}: {type(error).__name__}"
    bound, peak = regulator.radius_bound, regulator.amplification_bound
    true = independent.radius(regulator) <= bound + 1e-3 * (1 - bound) < 1
    if peak is not None:
        true = true and independent.amplification(regulator, 60) <= peak * (1 + 1e-6)
    return f"{method}: solved" if true else f"FALSE CERTIFICATE (seed {seed})"


def one_problem(seed):
    kind, start = ("clean", "clean", "badly scaled", "malformed")[seed % 4], time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            if kind == "malformed":
                rng, calls = np.random.default_rng(seed), valid_calls()
                function, arguments = calls[rng.integers(len(calls))]
                name, junk = str(rng.choice(list(arguments))), JUNK[rng.integers(len(JUNK))]
                outcome = call_with_junk(function, arguments, name, junk)
            else:
                outcome = design_and_check(seed, kind == "badly scaled")
        except Exception as error:
            outcome = f"FOREIGN {type(error).__name__} (seed {seed}): {error}"
    return kind, outcome, time.perf_counter() - start


def main(count):
    outcomes, slowest = collections.Counter(), 0.0
    with multiprocessing.Pool() as pool:
        results = pool.imap(one_problem, range(count))
        for _ in range(count):
            kind, outcome, seconds = results.next(HANG_SECONDS)  # a hang raises TimeoutError
            outcomes[kind, outcome] += 1
            slowest = max(slowest, seconds)
    for (kind, outcome), number in sorted(outcomes.items()):
        print(f"{kind:13} {outcome:32} {number:5}")
    faults = sum(n for (_, outcome), n in outcomes.items() if outcome[:5] in ("FALSE", "FOREI"))
    print(f"{count} problems, {faults} faults, the slowest took {slowest:.1f} s")
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if len(sys.argv) > 1 else 5000))
