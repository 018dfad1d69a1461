"""A platoon beside Ploeg's cruise control: python benchmarks/following.py [parts...].

Each figure is the worst of three seeds. A seed draws the engines, the radar's noise and the losses,
and both controllers get the same ones.
"""

from concurrent.futures import ProcessPoolExecutor

import numpy as np

import control_rcorp as rc

import _kit  # noqa: F401
import platoons
import problems
from platoons import CASES, Drive, Ours, Ploeg, trial
from reporting import available, main, report

SEEDS = range(3)
TRACES = problems.PLANT_FILE.with_name("traces")


def drive(name):
    if name.endswith(".csv"):
        return Drive.along(*np.loadtxt(TRACES / name, delimiter=",", skiprows=1).T)
    stops = {"stop": Drive.eased_stop, "stop with a jolt": Drive.stop}
    return stops[name]() if name in stops else Drive.made_up(int(name.split()[-1]))


def measured(name, case, seed):
    ours, rival = (
        trial(controllers, drive(name), CASES[case], seed=seed)
        for controllers in (Ours(platoons.designed()), Ploeg())
    )
    return [(run.errors.max(), run.gaps.min(), run.roughness) for run in (ours, rival)]


def compared(names):
    with ProcessPoolExecutor(2) as pool:
        for name, case in ((name, case) for name in names for case in CASES):
            found = np.array(
                list(pool.map(measured, *zip(*((name, case, s) for s in SEEDS), strict=True)))
            )
            (errors, gaps, roughness), rival = found.transpose(1, 2, 0)
            bound = {"lossy": rival[0] / 2, "wrong": rival[0], "silent": 2}[case]
            figure = f"{errors.max():.2f} m, Ploeg {rival[0].max():.2f} m"
            report(f"{name}, {case}, spacing error", figure, (errors <= bound).all())
            figure = f"{gaps.min():.2f} m, Ploeg {rival[1].min():.2f} m"
            report(f"{name}, {case}, least gap", figure, gaps.min() >= 4)
            figure = f"{roughness.max():.3f}, Ploeg {rival[2].max():.3f}"
            report(f"{name}, {case}, rms acceleration", figure, roughness.max() <= 1.1)


def made_up():
    compared(["stop", "stop with a jolt", "town 1", "town 2"])


def traces():
    compared(available([path.name for path in sorted(TRACES.glob("*.csv"))], "traces"))


def string():
    regulator = platoons.designed()
    ours = rc.regulation_info(regulator).string_gain
    swept = platoons.swept_gain(regulator, np.geomspace(1e-4, np.pi, 500))
    figure = f"{ours:.5f}, and {swept:.5f} by a sweep"
    report("string gain", figure, ours <= 1.001 and abs(ours - swept) < 1e-3)


def long():
    for name in ("stop", "town 1"):
        errors = trial(Ours(platoons.designed(96)), drive(name), CASES["lossy"], 96).errors
        first, last = errors[:8].max(), errors[-8:].max()
        figure = f"first eight {first:.3f} m, last eight {last:.3f} m"
        report(f"96 cars, {name}, lossy", figure, last <= first)


if __name__ == "__main__":
    main(string, made_up, traces, long)
