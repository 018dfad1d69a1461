"""One agent's observer: given poles, or Kalman filters ranked by the robustness that they leave."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from control_rcorp.errors import ModelError, SolverError
from control_rcorp.goals.response import GAIN_ERRORS
from control_rcorp.loop import node
from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.loop.node import Group, Observer
from control_rcorp.loop.reading import dual_system
from control_rcorp.model.plant import Plant
from control_rcorp.numerics import contraction, perron, stacks
from control_rcorp.numerics.contraction import Channel
from control_rcorp.numerics.placement import place
from control_rcorp.numerics.riccati import MODERATE_RATIO, KalmanFilters
from control_rcorp.numerics.scaling import in_natural_units, natural_units
from control_rcorp.proofs.bounded_real import ObserverProof
from control_rcorp.proofs.proof import Proof
from control_rcorp.support.types import Array

NOISE_RATIOS = np.logspace(-8, 8, 9)  # of sensor noise to input noise, in natural units


class ObserverRequest(NamedTuple):
    """What a user says of one agent's observer."""

    sensors: Array | None
    QN: Array | None = None
    RN: Array | None = None
    poles: Array | None = None


def design_observer(
    loop: ClosedLoop, i: int, alpha: float, request: ObserverRequest, preferred: Array | None
) -> tuple[Observer, Proof]:
    """Return agent i's observer with its proof, faster than the radius `alpha` if it can be."""
    plant = loop.problem.plants[i]
    sensors, QN, RN, poles = request
    C = plant.sensed(sensors)
    if poles is not None:
        dual = dual_system(plant, sensors)
        dual_A, dual_B, *_ = in_natural_units(*dual)
        states, readings = natural_units(*dual)
        preferred = (
            readings[:, None] * place(f"agent {i}", dual_A, dual_B, poles, "sensor sees") / states
        ).T
    if preferred is not None and (found := ObserverProof.find([i], plant.A - preferred @ C)):
        return Observer(preferred, sensors), found
    if poles is not None:
        raise SolverError(
            f"The observer of agent {i} could not be proved stable: its poles are too sensitive "
            "to rounding. Spread them out, or give QN and RN."
        )
    for gains in _filters(plant, C, alpha, QN, RN):
        for L in _by_robustness(loop, i, sensors, gains[stacks.finite(gains)]):
            proof = ObserverProof.find([i], plant.A - L @ C)
            if proof is not None:
                return Observer(L, sensors), proof
    if QN is not None:
        raise ModelError(
            f"The filter of agent {i} has no stabilising solution: QN puts no noise, or next to "
            "none, on a mode on the unit circle. Add some, or leave QN and RN out."
        )
    raise SolverError(
        f"No observer for agent {i} could be proved stable: its sensors barely see one of its "
        "modes. Add a sensor with measured, or give QN and RN."
    )


def _filters(
    plant: Plant, C: Array, alpha: float, QN: Array | None, RN: Array | None
) -> Iterator[Array]:
    """Yield stacks of Kalman gains, first faster than the loop and then slower."""
    count = len(NOISE_RATIOS) if RN is None else 1
    filters = KalmanFilters(*(np.repeat(X[None], count, axis=0) for X in (*plant[:4], C)))
    if RN is not None:
        yield filters.gains(RN, QN)[0]
        return
    decades = np.log10(NOISE_RATIOS / MODERATE_RATIO).round()
    noise = filters.even_noise(NOISE_RATIOS[np.argsort(abs(decades), kind="stable")])
    for radius in (alpha**3, alpha, alpha**0.1, 1.0):
        yield filters.gains(noise, radius=radius)[0]


def _by_robustness(loop: ClosedLoop, i: int, sensors: Array | None, gains: Array) -> Array:
    """Sort gains by the agent's worst peak under gain errors. Near ties keep their order."""
    if len(gains) < 2:
        return gains
    plant = loop.problem.plants[i]
    channels = []
    for error in GAIN_ERRORS:
        wrong = {i: plant._replace(B=plant.B * error, D=plant.D * error)}
        group = Group(loop.problem, [i] * len(gains), Observer(gains, sensors), wrong)
        channels.append(node.channel(node.closed(group.node, loop.gains[i])))
    channel = Channel(*map(np.concatenate, zip(*channels, strict=True)))
    radii = stacks.radius(channel.A)
    peaks = contraction.peak_estimate(channel.in_basis(contraction.balancing_basis(channel.A)))
    scores = np.nan_to_num(np.where(radii < 1, peaks, 1e9 * radii), nan=np.inf)
    worst = scores.reshape(-1, len(gains)).max(axis=0)
    harmless = min((1 + perron.loop_peak(loop.problem.topology.root)) / 2, 1.02)
    tie = max(worst.min() + 0.1 * abs(worst.min() - 1), harmless)
    return gains[np.argsort(np.maximum(worst, tie), kind="stable")]
