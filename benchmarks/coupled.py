"""Plants that act on each other, beside LQR: python benchmarks/coupled.py [parts...].

Every time comes from a plain loop on the whole plant, and is infinite unless the gain is usable.
"""

import control as ct
import numpy as np

import control_rcorp as rc

import _kit  # noqa: F401
import grids
from reporting import available, main, report, seconds


def compared(title, collection):
    ratios = []
    for name, grid in collection.items():
        (central, blocks), hops = grid.rival_samples(), grid.hops().max()
        pinned, paper, relay = (
            grid.judged(grid.design(*how)) for how in (("all",), ("one",), ("one", rc.Relay()))
        )
        figure = f"{pinned}, central LQR {central:g}, LQR on each block {blocks:g}"
        report(f"{name}, samples with all pinned", figure, pinned <= blocks and pinned < np.inf)
        report(f"{name}, one pinned, the paper's law", paper, paper < np.inf)
        report(
            f"{name}, one pinned, the relay, {hops} hops", relay, relay <= 1.25 * (pinned + hops)
        )
        ratios.append(pinned / central)
    if ratios:
        median = np.median(ratios)
        report(f"{title}, over central LQR", f"median {median:.2f}", median <= 1.75)


def published():
    compared("published plants", available(grids.published(), "published plants"))


def made_up():
    compared("made-up plants", grids.made_up())


def large():
    grid = grids.converters(100)
    A, B = grid.plant.A, grid.plant.B[:, :100]
    riccati, _ = seconds(lambda: ct.dlqr(A, B, np.eye(200), np.eye(100)), 3)
    ours, regulator = seconds(grid.design)
    figure = f"{ours / riccati:.0f} calls of dlqr ({ours:.0f} s)"
    report("design of 100 converters", figure, ours <= 50 * riccati)
    report("their samples", samples := grid.judged(regulator), samples < np.inf)


if __name__ == "__main__":
    main(published, made_up, large)
