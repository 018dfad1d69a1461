"""Timing, and one line of output for each target."""

import time

import control as ct
import numpy as np

missed = []


def seconds(work, repeats=1):
    """Return the shortest of some runs, and the result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def lqr_seconds(network):
    """Return the time of one `ct.dlqr` for each agent, the unit in which designs are timed."""
    systems = map(network.local_system, range(len(network)))
    data = [(s.A, s.B, np.eye(s.nstates), np.eye(s.ninputs)) for s in systems]
    return seconds(lambda: [ct.dlqr(*matrices) for matrices in data], 3)[0]


def report(what, figure, met=None):
    print(f"{what}: {figure}{'' if met is None else ' [met]' if met else ' [MISSED]'}", flush=True)
    if met is not None and not met:
        missed.append(what)
