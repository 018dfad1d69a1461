"""Timing, and one line of output for each target."""

import time

missed = []


def seconds(work, repeats=1):
    """Return the shortest of some runs, and the result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def report(what, figure, met=None):
    print(f"{what}: {figure}{'' if met is None else ' [met]' if met else ' [MISSED]'}", flush=True)
    if met is not None and not met:
        missed.append(what)
