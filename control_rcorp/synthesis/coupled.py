"""The design without goals for plants that act on each other: the least LQR cost within a radius.

No test of one agent covers a coupling, so every entry of the block-diagonal gain is tuned at once,
from LQR on each diagonal block. The search is local.
"""

from collections.abc import Mapping
from functools import partial

import numpy as np
import scipy.linalg

from control_rcorp.errors import InfeasibleError
from control_rcorp.goals.provability import RATE_ROOM
from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.loop.tunable import TunableLoop
from control_rcorp.numerics import gradients
from control_rcorp.numerics.scaling import natural_units
from control_rcorp.numerics.sparse import dense
from control_rcorp.runtime.anti_windup import covariance, sizes
from control_rcorp.support.display import radius_text
from control_rcorp.support.types import Array
from control_rcorp.support.workers import Workers, progress_bar
from control_rcorp.synthesis.specification import (
    RATE_SHARE,
    TOP_RATE,
    RateSpecification,
    Result,
    balanced_rate,
)
from control_rcorp.synthesis.tuning.certification import certificate_of
from control_rcorp.synthesis.tuning.family import GainFamily
from control_rcorp.synthesis.tuning.stabilisation import SMALL, descended, lowest_radii, radius_of

BANDWIDTHS = 0.5 / 3.0 ** np.arange(12)  # of the starts, in radians a sample
QUICK_RADIUS = 1 - TOP_RATE / RATE_SHARE  # a smaller one would not change the balanced rate
LIGHT = 1e-4  # the weight on the states where only a radius is asked for

GivenWeights = Mapping[int, tuple[Array, Array]]


def least_cost_design(
    family: GainFamily, spec: RateSpecification, given: GivenWeights, workers: Workers
) -> Result:
    """Return the fastest gains, or those of least LQR cost within a radius."""
    shapes = family.shapes if family.interconnection.orders.sum() <= SMALL else family.shapes[:1]
    starts = [family.loop(np.append(np.log(b), shape[1:])) for b in BANDWIDTHS for shape in shapes]
    radius = spec.limit
    enough = 1 - RATE_ROOM * (1 - radius) if spec.max_radius or given else QUICK_RADIUS
    with progress_bar("Descending", None, workers.progress) as advance:
        rng = np.random.default_rng(0)
        loop = lowest_radii(starts, 0 if spec.fastest else min(enough, 1 - 1e-9), rng, advance)[0]
        if not radius_of(loop) < radius:
            raise InfeasibleError(
                f"No block-diagonal gain was found for {spec}: the best radius reached was "
                f"{radius_text(radius_of(loop))}. The search is local, so that is no proof. It "
                "helps if each agent has the control that moves its output most, and hears the "
                "leader."
            )
        if not spec.fastest:
            if spec.max_radius is None and not given:
                radius = 1 - float(balanced_rate(1 - radius_of(loop)))
            Q, R = _weights(loop, given)
            if not given:
                loop = max((loop, *(X for X in starts if radius_of(X) < radius)), key=radius_of)
            radius = max(radius, radius_of(loop) + 0.01 * (1 - radius_of(loop)))
            for _ in range(2):
                loop = descended(loop, partial(_log_cost, Q, R, _sizes(loop)[0], radius), advance)
    return Result(loop.gains, "coupled", certificate_of(loop, spec.limit), [])


def _sizes(loop: ClosedLoop) -> list[Array]:
    """Return the rms of the states, the feedback and the controls, under noise at all inputs."""
    connected = loop.connected
    units = natural_units(*loop.problem.whole_plant[:4])[1]
    noise = np.hstack(
        [dense(connected["state+", "du"]) * units, dense(loop.unconnected["state+", "heard"])]
    )
    X = covariance(dense(connected["state+", "state"])[None], noise[None])
    signals = (np.eye(len(noise)), *(dense(connected[name, "state"]) for name in ("feedback", "u")))
    return [sizes(C[None], X)[0] for C in signals]


def _weights(loop: ClosedLoop, given: GivenWeights) -> tuple[Array, Array]:
    """Return the weights on the feedback and on the controls.

    Where the user gave none, each signal counts by its size in a loop that works.
    """
    _, signals, controls = _sizes(loop)
    Q = np.diag(signals**-2.0) * (1 if given else LIGHT)
    R = np.diag(controls**-2.0)
    for i, (Q_i, R_i) in given.items():
        f = loop.interconnection.among([i], "feedback")
        u = loop.interconnection.among([i], "u")
        size = len(Q_i)
        mean = np.diag(Q_i) @ signals[f][:size] ** 2 / size
        whole = scipy.linalg.block_diag(Q_i, np.diag(mean / signals[f][size:] ** 2))
        # A mode without weight would be left on the unit circle.
        least = LIGHT * np.diag(R_i) @ controls[u] ** 2 * (np.diag(whole) == 0)
        Q[np.ix_(f, f)] = whole + np.diag(least / signals[f] ** 2)
        R[np.ix_(u, u)] = R_i
    return Q, R


def _log_cost(
    Q: Array, R: Array, states: Array, radius: float, loop: TunableLoop
) -> tuple[float, Array]:
    """Return the log of the LQR cost from states of usual size, for the loop over `radius`."""
    F, U, S = (loop[name, "state"] * states for name in ("feedback", "u", "signal"))
    A = loop["state+", "state"] * states / states[:, None] / radius
    cost, on_A, on_Q = gradients.quadratic_cost(A, F.T @ Q @ F + U.T @ R @ U)
    B = loop["state+", "injection"] / states[:, None] / radius
    slope = -(B.T @ on_A + 2 * loop["u", "injection"].T @ R @ U @ on_Q) @ S.T / cost
    return float(np.log(cost)), slope[loop.entries]
