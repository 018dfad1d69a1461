"""Limits, simulation, files and C: python benchmarks/runtime.py [parts...]."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

import control_rcorp as rc

import _kit  # noqa: F401
import by_hand
import problems
import rigs
from cases import fleet, platoon
from reporting import available, main, peak_gigabytes, ratio, report, seconds


def limits():
    targets = {"cacc_vehicle": 1.5, "crazyflie": 3}
    chosen = available(rigs.published(), "real rigs") | rigs.made_up()
    for name in (*targets, "motor angle", "crane", "ball and beam", "robot"):
        for label, graph in (("trial graph", problems.TRIAL_GRAPH), ("chain", rc.Graph.chain(4))):
            if rig := chosen.get(name):
                free = rigs.larger_step(rc.design(rig.network(graph), input_limit=rig.limit), 30)
                time = rc.regulation_info(free).settling_time
                errors = rc.regulation_response(rc.add_limits(free, rig.limit), 8 * time).errors
                slower = by_hand.settling(errors) * rig.plant.dt / time
                strays = abs(errors).max() / abs(errors[..., 0]).max()
                met = slower < targets[name] if name in targets and label != "chain" else None
                figure = (
                    f"{slower:.2f} of the unlimited {time:.3g} s, largest error {strays:.2f} steps"
                )
                report(f"{name}, {label}, 30 times the step", figure, met)
    hard_cases()


def hard_cases():
    def judge(label, regulator, time, agents=None):
        errors = abs(rc.regulation_response(regulator, time, agents=agents).errors)
        last = errors[..., -100:].max()
        report(label, f"largest error {errors.max():.3g}, last {last:.1g}", last < 1e-6)

    def cars(lag):
        return [rc.plants.vehicle(lag, dt=0.1)] * 3

    def triple(E=None):
        return [rc.agent(np.eye(3, k=1), [0, 0, 1], [1, 0, 0], E=E, dt=0).sample(0.1)]

    one = rc.Graph.chain(1)
    room = rc.Network([rc.agent(0.9, [[0.1, -0.1]], 1)], one, rc.Exosystem.constant(2))
    judge("a heater and a cooler", rc.add_limits(rc.design(room, settling_time=50), 5, 0), 600)
    chain = rc.Network(cars(0.3), rc.Graph.chain(3), rc.Exosystem.ramp(1, dt=0.1))
    judge("cars with twice the lag", rc.design(chain, input_limit=2.5), 200, cars(0.6))
    tuned = rc.design(rc.Network(triple(), one, rc.Exosystem.constant(dt=0.1)), input_limit=1)
    for load in (0.9, 0.99):
        judge(f"three integrators, a load of {load}", tuned, 1000, triple([0, 0, load]))


def vehicles(count, links=None):
    return fleet(count).replace(exosystem=rc.Exosystem.ramp(20, dt=0.1), links=links)


def against_the_linear_run(count, law):
    regulator = rc.design(vehicles(count).replace(law=law), max_radius=0.995)
    times = np.arange(0, 200.1, 1)
    # Each run gets a new regulator, so that it pays for designing its anti-windup too.
    limited, links = [rc.add_limits(regulator, 2.5) for _ in range(3)], rc.Links(loss=0.2)

    def rough():
        response = rc.regulation_response(limited.pop(), times, noise=0.01, links=links, seed=0)
        assert np.abs(response.inputs).max() == 2.5

    return ratio(rough, lambda: rc.regulation_response(regulator, times), 3)[0]


def simulation():
    for name, law in (("the paper's law", None), ("Relay", rc.Relay())):
        times = against_the_linear_run(10_000, law)
        figure = f"{times:.1f} times the linear run"
        report(f"10,000 vehicles with limits, loss and noise, {name}", figure, times <= 15)
    report("peak memory of this process", f"{peak_gigabytes():.2f} GB", peak_gigabytes() < 1)


def files():
    design, regulator = seconds(lambda: rc.design(vehicles(10_000)))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "design.json")
        saving, loading = (
            seconds(work)[0] for work in (lambda: rc.save(regulator, path), lambda: rc.load(path))
        )
        size = path.stat().st_size / 1e6
        figure = f"{size:.0f} MB, saved in {saving:.1f} s, loaded in {loading:.1f} s"
    report("10,000 vehicles", f"{figure}, designed in {design:.1f} s", saving + loading < 20)


TIMER = r"""
#include <stdio.h>
#include <time.h>
#include "unit.h"
enum { N = %(rows)d, K = %(columns)d, STEPS = 2000000 };
double A[N][K], x[K], y[N];
void product(void);
int main(void) {
    static unit_state s;
    double m[unit_MEASUREMENTS] = {0}, u[unit_CONTROLS], value[unit_OUTPUTS] = {0};
    clock_t start, middle;
    unit_start(&s, 0, 0, 0);
    start = clock();
    for (int k = 0; k < STEPS; k++) {
        if (k %% 1000 == 0) unit_start(&s, 0, 0, 0);
        m[0] = %(size)g * (k %% 7);
        unit_control(&s, m, u);
        unit_receive(&s, unit_LEADER, value, s.sample);
        unit_update(&s, value);
    }
    middle = clock();
    for (int k = 0; k < STEPS; k++) product();
    printf("%%f %%f %%zu", 1e9 * (middle - start) / CLOCKS_PER_SEC / STEPS,
           1e9 * (clock() - middle) / CLOCKS_PER_SEC / STEPS, sizeof s);
}
"""
PRODUCT = """
extern double A[%(rows)d][%(columns)d], x[], y[];
void product(void) {
    for (int i = 0; i < %(rows)d; i++) {
        double sum = 0;
        for (int j = 0; j < %(columns)d; j++) sum += A[i][j] * x[j];
        y[i] = sum;
    }
}
"""


def c_step():
    plain = rc.design(platoon(), Q=1, R=100)
    full = rc.add_limits(
        rc.add_observers(rc.design(platoon().replace(links=rc.Links(0.3)), Q=1, R=100)), 2.5
    )
    for label, regulator, size in (
        ("state feedback", plain, 1),
        ("observer, limits and three samples of delay", full, 1e-6),
        ("the same while it clips", full, 1e3),
    ):
        system = regulator.controller(0)
        sizes = {
            "rows": system.nstates + system.noutputs,
            "columns": system.nstates + system.ninputs,
            "size": size,
        }
        with tempfile.TemporaryDirectory() as folder:
            rc.export_c(regulator, 0, folder, name="unit")
            Path(folder, "main.c").write_text(TIMER % sizes)
            Path(folder, "product.c").write_text(PRODUCT % sizes)
            subprocess.run(["gcc", "-O2", "main.c", "product.c", "unit.c"], cwd=folder, check=True)
            step, product, state = map(
                float, subprocess.check_output(["./a.out"], cwd=folder).split()
            )
        figure = f"{step:.0f} ns, {step / product:.1f} times its bare product, {state:.0f} bytes"
        report(f"one step in C, vehicle, {label}", figure)


def python_step():
    x, value, G1, G2 = np.full(3, 1e-3), np.zeros(1), *platoon().internal_models[0]
    for name, law, heard in (
        ("the paper's law", None, value),
        ("Relay", rc.Relay(), np.zeros((1, 2))),
    ):
        regulator = rc.design(platoon(rc.Graph.chain(1)).replace(law=law), Q=1, R=100)
        controller, (K,) = rc.add_limits(regulator, 2.5).start(0), regulator.gains

        def ours(controller=controller, heard=heard):
            for _ in range(2000):
                controller.control(x)
                controller.receive("leader", heard, controller.sample)
                controller.update(value)

        def bare(K=K):
            z = np.zeros(2)
            for _ in range(2000):
                u = -K @ np.concatenate([x, z])
                u = np.clip(u, -2.5, 2.5)
                z = G1 @ z + G2 @ (value - value)

        times, elapsed = ratio(ours, bare, 9)
        figure = f"{times:.1f} times three lines of NumPy ({elapsed * 500:.0f} µs)"
        report(f"one step in Python, vehicle with limits, {name}", figure, times <= 6)


if __name__ == "__main__":
    main(simulation, limits, files, c_step, python_step)
