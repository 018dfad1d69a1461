"""Large networks, as ratios in one run: python benchmarks/scale.py [parts...]."""

from functools import partial

import control as ct
import numpy as np

import control_rcorp as rc

import _kit  # noqa: F401
import problems
import rivals
from reporting import in_a_fresh_process, installed, main, peak_gigabytes, ratio, report, seconds


def faster(what, theirs, ours, target):
    figure = f"{theirs / ours:.1f} times faster ({ours:.3g} s against {theirs:.3g} s)"
    report(what, figure, target and theirs / ours >= target)


def design_alone(count):
    network = problems.large_network(count)
    return seconds(lambda: rc.design(network))[0], peak_gigabytes()


def design_and_simulate(count):
    regulator = rc.design(problems.large_network(count))
    return seconds(lambda: rc.regulation_response(regulator, 999))[0], peak_gigabytes()


def growth():
    runs = [in_a_fresh_process(design_alone, count) for count in (10_000, 100_000, 10_000)]
    small, (large, memory) = (runs[0][0] + runs[2][0]) / 2, runs[1]
    figure = f"{large / small:.1f} times the time ({small:.1f} s and {large:.0f} s)"
    report("design from 10,000 to 100,000 agents", figure, large / small <= 10)
    report("its memory", f"{memory:.2f} GB", memory < 1)
    elapsed, memory = in_a_fresh_process(design_and_simulate, 10_000)
    report("10,000 agents, 1,000 steps simulated", f"{memory:.2f} GB, {elapsed:.1f} s", memory < 2)


def large_ring():
    network = problems.benchmark_ring(1000)
    return seconds(lambda: rc.design_global(network, max_radius=1))[0], peak_gigabytes()


def global_size():
    elapsed, memory = in_a_fresh_process(large_ring)
    report("global LMI, ring of 1,000", f"{memory:.2f} GB, {elapsed:.1f} s", memory < 2)


def global_speed():
    if not installed("cvxpy", "global LMI, ring of 64"):
        return
    network = problems.benchmark_ring(64)
    rival = partial(rivals.printed_in_cvxpy, network)
    assert rival() is not None, "the printed LMI found no gain to compare with"
    for run in range(1, 6):
        times, theirs = ratio(rival, partial(rc.design_global, network, max_radius=1))
        faster(f"global LMI, ring of 64, against CVXPY, run {run}", theirs, theirs / times, 5)


def assembly():
    network = problems.large_network(100)
    regulator, blocks = rc.design(network), [network.virtual_errors()]
    for i, (plant, name) in enumerate(zip(network.agents, network.names, strict=True)):
        n = plant.nstates
        B, C, D = np.c_[plant.B, np.zeros(n)], np.r_[plant.C, np.eye(n)], np.zeros((n + 1, 2))
        D[0, 1] = -1
        signals = {
            "inputs": [f"u_{name}[0]", "v[0]"],
            "outputs": [f"e_{name}[0]", *(f"x_{name}[{k}]" for k in range(n))],
        }
        blocks += [ct.ss(plant.A, B, C, D, True, **signals), regulator.controller(i)]
    theirs, joined = seconds(
        lambda: ct.interconnect(blocks, inplist=["v[0]"], outlist=blocks[0].input_labels)
    )
    ours, loop = seconds(lambda: rc.Regulator(network, regulator.gains).closed_loop(), 3)
    assert np.allclose(joined(2j), loop(2j)[:100])
    faster("closed_loop, 100 agents, against ct.interconnect", theirs, ours, 100)


def simulation():
    regulator, times = rc.design(problems.large_network(500)), np.arange(1000)
    loop, v = regulator.closed_loop(), regulator.network.exosystem.trajectory(times)
    theirs, dense = seconds(lambda: ct.forced_response(loop, times, v))
    ours, response = seconds(lambda: rc.regulation_response(regulator, times), 3)
    assert np.allclose(dense.outputs[:500], response.errors[:, 0])
    faster("regulation_response, 500 agents, against ct.forced_response", theirs, ours, 20)


# A child's peak memory starts from its parent's, so the memory figures come first.
if __name__ == "__main__":
    main(growth, global_size, global_speed, assembly, simulation)
