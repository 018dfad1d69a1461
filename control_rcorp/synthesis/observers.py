"""Output feedback: each agent estimates its own state."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from control_rcorp.errors import ConditionError, ModelError, SolverError
from control_rcorp.loop.node import Controller, Node, Observer
from control_rcorp.model.plant import Plant
from control_rcorp.numerics import contraction, perron, rank, riccati, stacks
from control_rcorp.numerics.contraction import Channel
from control_rcorp.numerics.scaling import in_natural_units, natural_units
from control_rcorp.proofs.certificate import Certificate, Proof
from control_rcorp.proofs.lyapunov import lyapunov_proof
from control_rcorp.regulator import Regulator
from control_rcorp.small_gain.goal import TOP_RATE
from control_rcorp.support import arguments
from control_rcorp.support.display import point
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Array
from control_rcorp.support.workers import Workers

# Of sensor noise to input noise, in natural units. Moderate filters come first and win ties.
NOISE_RATIOS = 10.0 ** np.array([2, 0, 4, -2, 6, -4, 8, -6, -8])
STATE_NOISE = 1e-8  # relative to the input noise; it moves the modes that no input reaches
GAIN_ERRORS = (0.9, 1.1)


@guarded
def add_observers(
    regulator: Regulator,
    *,
    measured: Any = None,
    QN: Any = None,
    RN: Any = None,
    progress: bool = True,
) -> Regulator:
    """Apply the same gains to estimated states.

    Agent i runs x̂⁺ = Ax̂ + Bu + L(m - m̂) on its own measurement m. The nominal poles are those
    of `regulator` and of each A - LC. Disturbances bias the estimate, and the internal model
    removes their effect. Robustness is not inherited, so check it again.

    Parameters
    ----------
    regulator : Regulator
        State-feedback gains.
    measured : array_like or mapping, optional
        The matrix of what an agent senses, m = measured · x, for all agents or by agent index.
        By default an agent senses its own output y.
    QN, RN : array_like or mapping, optional
        Covariances of the noise on the state and on m, as for `control.dlqe` with G = I. If one
        is missing it is I. With neither, the noise enters at the controls, at the level that
        keeps the agent's peak gain lowest when its input gain is off by 10%.
    progress : bool, optional
        False turns the progress bar off.

    Returns
    -------
    Regulator

    Raises
    ------
    ConditionError
        If an agent's sensors miss a mode that does not decay.

    Examples
    --------
    >>> regulator = rc.add_observers(rc.design(rc.paper.example_6().network))
    >>> regulator.controller(1).input_labels
    ['y_agent1[0]', 'ev_agent1[0]']
    """
    network = arguments.instance(regulator, Regulator, "regulator").network
    workers, count = Workers.checked(None, progress), len(network)
    given = ((measured, "measured"), (QN, "QN"), (RN, "RN"))
    options = zip(*(arguments.per_agent(X, name, count) for X, name in given), strict=True)
    wishes = [_wish(network._plants[i], i, *option) for i, option in enumerate(options)]
    families = stacks.groups(
        stacks.fingerprint(*network._loop(i), regulator.gains[i], *wishes[i]) for i in range(count)
    )
    kept = [] if regulator.certificate is None else list(regulator.certificate.proofs)
    kept = [proof for proof in kept if proof.kind != "observer"]
    alpha = max([1 - TOP_RATE, *(proof.radius for proof in kept)]) if kept else 0.99

    def design_one(twins: list[int]) -> tuple[Observer, Proof]:
        return _observer(regulator, twins[0], alpha, *wishes[twins[0]])

    results = workers.map(design_one, families, list(map(len, families)), "Designing observers")
    by_agent = {i: result for twins, result in zip(families, results, strict=True) for i in twins}
    certificate, notes = regulator.certificate, []
    if certificate is not None:
        proofs = kept + [by_agent[i][1]._replace(agents=(i,)) for i in range(count)]
        certificate = Certificate(proofs, certificate.peak_proofs, certificate.amplification)
        notes = ["With observers, these bounds hold for the nominal plants only."]
    observers = tuple(by_agent[i][0] for i in range(count))
    return Regulator._designed(
        network, regulator.gains, regulator.method, certificate, notes, observers
    )


def _wish(plant: Plant, i: int, measured: Any, QN: Any, RN: Any) -> tuple[Array | None, ...]:
    n = len(plant.A)
    name = f"measured of agent {i}, with a column for each state,"
    sensors = None if measured is None else arguments.matrix(measured, name, columns=n)
    count = len(plant.C if sensors is None else sensors)
    if not count:
        raise ModelError(f"measured is empty for agent {i}. Give it at least one sensor.")
    if QN is None and RN is None:
        return sensors, None, None
    return (
        sensors,
        arguments.weight(1 if QN is None else QN, f"QN of agent {i}", n, definite=False),
        arguments.weight(1 if RN is None else RN, f"RN of agent {i}", count, definite=True),
    )


def _observer(
    regulator: Regulator,
    i: int,
    alpha: float,
    sensors: Array | None,
    QN: Array | None,
    RN: Array | None,
) -> tuple[Observer, Proof]:
    plant = regulator.network._plants[i]
    C = plant.C if sensors is None else sensors
    D = plant.D if sensors is None else np.zeros((len(C), plant.B.shape[1]))
    dual_A, dual_B, *_ = in_natural_units(plant.A.T, C.T, plant.B.T, D.T)
    for mode in rank.unstabilizable_modes(dual_A, dual_B, stacks.eigenvalues(dual_A)):
        raise ConditionError(
            f"The state of agent {i} is not detectable: its sensors do not see the mode at "
            f"{point(mode)}, which does not decay. Add a sensor for it with measured={{{i}: C}}."
        )
    for gains in _filters(plant, C, alpha, QN, RN):
        for L in _by_robustness(regulator, i, sensors, gains[stacks.finite(gains)]):
            proof = lyapunov_proof("observer", (i,), plant.A - L @ C)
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
    states, inputs = natural_units(*plant[:4])
    rows, n = states[:, None], len(states)
    readings = np.abs(C * states).max(axis=1, initial=0)[:, None]
    readings[readings == 0] = 1
    A, B, C = plant.A * states / rows, plant.B * inputs / rows, C * states / readings
    if QN is None or RN is None:
        R = stacks.each(NOISE_RATIOS) * np.eye(len(C))
        Q = np.broadcast_to(B @ B.T + STATE_NOISE * np.eye(n), (len(R), n, n))
        radii = [alpha**3, alpha, alpha**0.1, 1.0]
    else:
        Q, R, radii = (QN / rows / states)[None], (RN / readings / readings.T)[None], [1.0]
    for radius in radii:
        dual_A, dual_B = (np.repeat(X.T[None] / radius, len(R), axis=0) for X in (A, C))
        yield rows * riccati.lqr(dual_A, dual_B, Q, R)[0].mT / readings.T


def _by_robustness(regulator: Regulator, i: int, sensors: Array | None, gains: Array) -> Array:
    """Sort gains by the agent's worst peak under gain errors. Near ties keep their order."""
    if len(gains) < 2:
        return gains
    plant, model = regulator.network._plants[i], regulator.network.internal_models[i]
    controllers = [
        Controller.of(plant, model, regulator.gains[i], Observer(L, sensors)) for L in gains
    ]
    wrong = [plant._replace(B=plant.B * error, D=plant.D * error) for error in GAIN_ERRORS]
    channel = Channel.stack([Node.of(true, c).channel for c in controllers for true in wrong])
    radii = stacks.radius(channel.A)
    peaks = contraction.peak_estimate(channel.in_basis(contraction.balancing_basis(channel.A)))
    scores = np.nan_to_num(np.where(radii < 1, peaks, 1e9 * radii), nan=np.inf)
    worst = scores.reshape(len(gains), -1).max(axis=1)
    harmless = min((1 + perron.loop_peak(regulator.network.graph._root)) / 2, 1.02)
    tie = max(worst.min() + 0.1 * abs(worst.min() - 1), harmless)
    return gains[np.argsort(np.maximum(worst, tie), kind="stable")]
