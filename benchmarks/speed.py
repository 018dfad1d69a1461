"""The cost of design, as ratios within one run: python benchmarks/speed.py [parts...]."""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import control as ct
import numpy as np

import control_rcorp as rc

import _kit  # noqa: F401
import problems
import rigs
from cases import fleet
from reporting import lqr_seconds, missed, report, seconds


def per_agent():
    for label, build in (("vehicles", fleet), ("random agents", problems.large_network)):
        networks = [build(2000) for _ in range(3)]  # a network caches its analysis
        lqr, (ours, _) = lqr_seconds(build(2000)), seconds(lambda n=networks: rc.design(n.pop()), 3)
        figure = f"{ours / lqr:.1f} calls of ct.dlqr ({ours / 2:.2f} ms)"
        report(f"design, for each of 2,000 {label}", figure, ours <= 5 * lqr)


def tuned():
    small, large = (
        seconds(partial(rc.design, fleet(count, "constant"), input_limit=2.5))[0]
        for count in (200, 2000)
    )
    calls = large / lqr_seconds(fleet(2000, "constant"))
    report("input_limit, for each of 2,000 vehicles", f"{calls:.0f} calls of ct.dlqr", calls <= 100)
    figure = f"{large / small:.1f} times the time ({large:.1f} s)"
    report("input_limit, from 200 to 2,000 vehicles", figure, large <= 12 * small)


def rig_trials():
    for name, rig in rigs.published().items():
        ours, regulator = seconds(lambda r=rig: rc.design(r.network(), input_limit=r.limit), 2)
        # A scan must simulate past the settling time of its best design, to know that it settled.
        times = np.arange(int(2 * rig.lqr_settling / rig.plant.dt)) * rig.plant.dt
        run = partial(ct.forced_response, regulator.closed_loop(), times, np.ones(len(times)))
        theirs = 84 * (lqr_seconds(rig.network()) + seconds(run, 3)[0])
        figure = f"{ours / theirs:.2f} of the time of 84 LQR rounds ({ours:.2f} s)"
        report(f"input_limit, {name}", figure, ours < theirs)


def workers():
    from distributed import Client

    for label, build, goals in (
        ("20,000 random agents", partial(problems.large_network, 20_000), {}),
        ("5,000 vehicles, tuned", partial(fleet, 5000, "constant"), {"input_limit": 2.5}),
    ):
        alone, _ = seconds(partial(rc.design, build(), **goals))
        with ProcessPoolExecutor(2) as pool:
            pooled, _ = seconds(partial(rc.design, build(), executor=pool, **goals))
        with Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
            dask, _ = seconds(partial(rc.design, build(), executor=client.get_executor(), **goals))
        report(label, f"two processes {alone / pooled:.2f} times faster, Dask {alone / dask:.2f}")


PARTS = {f.__name__: f for f in (per_agent, tuned, rig_trials, workers)}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
    sys.exit(bool(missed))
