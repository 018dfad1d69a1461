"""Timing, one line of output for each target, and the exit code."""

import importlib.util
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import control as ct
import numpy as np

SKIPPED = 77  # the exit code for that, as in Automake and Meson
missed, skipped = [], []


def seconds(work, repeats=1):
    """Return the shortest of some runs, and the result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def ratio(first, second, rounds=5):
    """Return the median of one time over another, and of the first. Taking turns cancels drift."""
    times = np.array([(seconds(first)[0], seconds(second)[0]) for _ in range(rounds)])
    return np.median(times[:, 0] / times[:, 1]), np.median(times[:, 0])


def lqr_round(network):
    """Return a function that calls `ct.dlqr` for each agent, the unit for timing designs."""
    systems = map(network.local_system, range(len(network)))
    data = [(s.A, s.B, np.eye(s.nstates), np.eye(s.ninputs)) for s in systems]
    return lambda: [ct.dlqr(*matrices) for matrices in data]


def in_a_fresh_process(function, *arguments):
    """Run a function where its memory can be told apart. A child starts from its parent's peak."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def available(data, what, lack="the data is absent"):
    """Return data that is no part of the project, and say that `what` is skipped without it."""
    if not data:
        report(what, f"skipped, because {lack}")
        skipped.append(what)
    return data


def installed(package, what):
    """Tell whether an optional package is there, and say that `what` is skipped without it."""
    return bool(available(importlib.util.find_spec(package), what, f"{package} is not installed"))


def report(what, figure, met=None):
    print(f"{what}: {figure}{'' if met is None else ' [met]' if met else ' [MISSED]'}", flush=True)
    if met is not None and not met:
        missed.append(what)


def main(*parts, names=None, **named):
    """Run the parts on the command line, or all. Exit with 1 after a miss, or 77 after a skip."""
    known = {part.__name__: part for part in parts} | named
    names = sys.argv[1:] if names is None else names
    if unknown := [name for name in names if name not in known]:
        print(f"There is no part {unknown[0]!r}. Choose from: {', '.join(known)}.", file=sys.stderr)
        sys.exit(2)
    for name in names or known:
        known[name]()
    sys.exit(1 if missed else SKIPPED if skipped else 0)
