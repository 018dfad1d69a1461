"""The cost of design, as ratios within one run: python benchmarks/speed.py [parts...]."""

import contextlib
import runpy
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from unittest import mock

import control as ct
import numpy as np

import control_rcorp as rc

import _kit  # noqa: F401
import problems
import rigs
from cases import fleet
from reporting import available, installed, lqr_round, main, ratio, report, seconds


def lqr_calls(build, rounds, **goals):
    networks = [build() for _ in range(rounds)]  # a network caches its analysis
    return ratio(lambda: rc.design(networks.pop(), **goals), lqr_round(build()), rounds)


def per_agent():
    for label, build in (("vehicles", fleet), ("random agents", problems.large_network)):
        calls, elapsed = lqr_calls(partial(build, 2000), 7)
        figure = f"{calls:.1f} calls of ct.dlqr ({elapsed / 2:.2f} ms)"
        report(f"design, for each of 2,000 {label}", figure, calls <= 5)


def relayed_fleet(count):
    return fleet(count, "constant").replace(law=rc.Relay())


def relayed():
    (_, small), (calls, large) = (
        lqr_calls(partial(relayed_fleet, count), 1, input_limit=2.5) for count in (1000, 10_000)
    )
    figure = f"{calls:.0f} calls of ct.dlqr"
    report("input_limit under Relay, for each of 10,000 vehicles", figure, calls <= 60)
    figure = f"{large / small:.1f} times the time ({large:.1f} s)"
    report("input_limit under Relay, from 1,000 to 10,000 vehicles", figure, large <= 12 * small)


def tuned():
    (_, small), (calls, large) = (
        lqr_calls(partial(fleet, count, "constant"), 3, input_limit=2.5) for count in (200, 2000)
    )
    report("input_limit, for each of 2,000 vehicles", f"{calls:.0f} calls of ct.dlqr", calls <= 100)
    figure = f"{large / small:.1f} times the time ({large:.1f} s)"
    report("input_limit, from 200 to 2,000 vehicles", figure, large <= 12 * small)


def against_a_scan(rig):
    def design():
        return rc.design(rig.network(), input_limit=rig.limit)

    loop, lqr = design().closed_loop(), lqr_round(rig.network())
    # A scan must simulate past the settling time of its best design, to know that it settled.
    times = np.arange(int(2 * rig.lqr_settling / rig.plant.dt)) * rig.plant.dt

    def scan():
        for _ in range(84):
            lqr()
            ct.forced_response(loop, times, np.ones(len(times)))

    return ratio(design, scan)


def rig_trials():
    for name, rig in available(rigs.published(), "input_limit, real rigs").items():
        share, elapsed = against_a_scan(rig)
        figure = f"{share:.2f} of the time of 84 LQR rounds ({elapsed:.2f} s)"
        report(f"input_limit, {name}", figure, share < 1)


class DesignCalledError(Exception):
    """Ends an example at its call of `design`."""


def quadrotors():
    def stop(network, **goals):
        raise DesignCalledError(network, goals)

    if not installed("mujoco", "the quadrotor example"):
        return
    try:
        with mock.patch.object(rc, "design", stop):
            runpy.run_path(str(Path(__file__).parents[1] / "examples/quadrotors.py"))
    except DesignCalledError as call:
        network, goals = call.args
    calls, elapsed = lqr_calls(network.replace, 3, **goals)
    figure = f"{calls:.0f} calls of ct.dlqr for each ({elapsed:.1f} s in all)"
    report("the design of the example's five quadrotors", figure)


@contextlib.contextmanager
def dask_executor():
    from distributed import Client

    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        yield client.get_executor()


def on_workers(label, build, targets, rounds, **goals):
    """Take turns, as `ratio` does. On a shared machine the rounds differ, so show their range."""
    executors = {"alone": contextlib.nullcontext, "two processes": partial(ProcessPoolExecutor, 2)}
    if installed("distributed", f"{label}, on Dask"):
        executors["two Dask workers"] = dask_executor
    times = {where: [] for where in executors}
    for where in [*executors] * rounds:
        with executors[where]() as executor:
            times[where].append(seconds(partial(rc.design, build(), executor=executor, **goals))[0])
    alone = np.array(times.pop("alone"))
    for (where, own), target in zip(times.items(), targets, strict=False):
        least, median, most = np.quantile(alone / own, [0, 0.5, 1])
        figure = f"{median:.2f} times faster than {np.median(alone):.1f} s"
        figure += f" (from {least:.2f} to {most:.2f})"
        report(f"{label}, on {where}", figure, target and median >= target)


def workers():
    on_workers("20,000 random agents", partial(problems.large_network, 20_000), (None, None), 3)


def tuning_workers():
    build = partial(relayed_fleet, 10_000)
    on_workers("10,000 vehicles under Relay", build, (1.5, 1.4), 5, input_limit=2.5)


if __name__ == "__main__":
    main(per_agent, tuned, relayed, rig_trials, quadrotors, workers, tuning_workers)
