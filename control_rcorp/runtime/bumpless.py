"""The state in which a controller takes over a moving plant without a bump.

An agent without error moves in step with its internal model. The controller starts as it would be
in the motion of that kind which best fits what it measures. Whatever the fit leaves is taken for a
constant disturbance, and the first control is then made the one to continue.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from control_rcorp.loop.node import Group, closed
from control_rcorp.numerics import stacks
from control_rcorp.numerics.block import Equations
from control_rcorp.runtime.anti_windup import covariance, sizes
from control_rcorp.support.types import Array, Stack

EXACT = 1e-9  # a ramp that shows this faintly in the measurements is not there
FAINT = 0.02  # nor is such a sine, whose fit would multiply every error of the model by 50


class BumplessTransfer(NamedTuple):
    """The memory at a start, as matrices on the first measurements and on the control to continue.

    With one measurement it is the memory of that sample. An observer may need several to see that
    the plant moves. The control is then held meanwhile, and it is the memory of the sample after
    them.
    """

    on_measurements: dict[str, Array]  # by signal, with a matrix for each measurement
    on_control: dict[str, Array]
    fading: Equations  # of the part of the control that the internal model cannot hold, if any
    # What each state gains for the first value less the estimate: an offset shows only then.
    alignment: dict[str, Array]
    # What each state gains at the first control, without and with a measurement at the start.
    priming: tuple[Equations, Equations]

    @property
    def window(self) -> int:
        """The number of measurements."""
        return len(self.on_measurements["state"])


class Motions(NamedTuple):
    """The agent's motions without error: g⁺ = step g, and each signal is a matrix on g."""

    step: Array
    state: Array
    measurement: Array
    control: Array
    inputs: dict[str, Array]  # of its node
    units: Array  # of the measurements, then the controls


class Start:
    """Works out the bumpless transfer of a group's only agent, under the default law."""

    held: tuple[str, ...] = ()  # the inputs of the law that a running controller keeps as states

    def __init__(self, group: Group, K: Stack) -> None:
        self.group = group
        self.problem = group.problem
        self.node = closed(group.node, K).take(0)
        block = (group.controller | group.unclipped).realised(group.states, group.commands).take(0)
        self.controller = block
        self.law = closed(block, K[0])
        self.motions = self._motions()

    def references(self) -> tuple[Array, Array]:
        """Return the step and the value of a system that makes every reference to expect."""
        G1, G2 = self.group.model
        return G1.T, G2.T

    def inputs(self, step: Array, value: Array) -> dict[str, Array]:
        """Return what the node gets from others that follow such a reference."""
        return {"heard": value}

    def evidence(self) -> tuple[Motions, int]:
        """Return the motions as a start sees them, and the order of the polynomial among them."""
        modes = self.problem.model_modes(self.group.agents[0])
        return self.motions, max((mode.power for mode in modes if mode.value == 1), default=1)

    def control_on_state(self) -> Array:
        """Return the first control as a matrix on the controller's state."""
        return np.asarray(self.law["u", "state"])

    def alignment(self, holding: Array) -> dict[str, Array]:
        """Return that of the transfer. `holding` gives the state that adds a constant control."""
        return {}

    def priming(self) -> tuple[Equations, Equations]:
        """Return that of the transfer."""
        return {}, {}

    def fade_rate(self, is_needed: bool) -> float | None:
        """Return the factor by which what the internal model cannot hold fades, in each sample."""
        if not is_needed:
            return None
        return min(float(stacks.radius(self.node["state+", "state"])), 1 - EXACT)

    def transfer(self) -> BumplessTransfer:
        """Return the start."""
        motions = self.motions
        controller = self.controller
        nz = len(self.group.model.G1)
        watched, power = self.evidence()
        m = len(motions.control)
        count = len(motions.measurement)
        # A state and a control say how the plant moves. Fewer sensors must watch it.
        windows = range(1, power + 1) if self.group.observer else [1]
        fits = {window: _fit(watched, window, power) for window in windows}
        window = max(fits, key=lambda window: fits[window][1])
        g = fits[window][0]

        # From here on each signal is a matrix on [measurements; control].
        given = np.eye(g.shape[1])
        last = given[-m - count : -m]
        control = given[-m:]
        fitted = motions.measurement @ np.linalg.matrix_power(motions.step, window - 1) @ g
        left_over = last - fitted
        if window > 1:  # the memory is that of the next sample, whose measurement is still to come
            g = np.linalg.matrix_power(motions.step, window) @ g
            last = motions.measurement @ g + left_over
        filters = controller["state+", "state"][nz:, nz:]
        drive = controller["state+", "measurement"] @ left_over
        drive += controller["state+", "u"] @ (control - motions.control @ g)
        state = motions.state @ g
        state[nz:] += np.nan_to_num(stacks.solve(np.eye(len(filters)) - filters, drive[nz:]))
        memory = {name: motions.inputs[name] @ g for name in self.held}
        for name in memory.keys() & self.law.sources("u"):
            control = control - self.law["u", name] @ memory[name]

        C = self.control_on_state()
        D = self.law["u", "measurement"]
        constant = _polynomials(self.group.model.G1, 1)
        units = motions.units[count:, None]
        authority = C[:, :nz] @ constant / units
        shift, rank = _inverse(authority, EXACT * np.abs(authority).max(initial=0))
        holding = np.eye(len(state), nz) @ constant @ shift / units.T
        state += holding @ (control - C @ state - D @ last)
        memory = {"state": state} | memory
        fading = {}
        rate = self.fade_rate(rank < m)
        if rate is not None:
            memory["fade"] = control - C @ state - D @ last
            fading = {"u": {"fade": np.eye(m)}, "fade+": {"fade": rate * np.eye(m)}}
        on_measurements = {
            name: X[:, :-m].reshape(len(X), window, count).swapaxes(0, 1)
            for name, X in memory.items()
        }
        on_control = {name: X[:, -m:] for name, X in memory.items()}
        return BumplessTransfer(
            on_measurements, on_control, fading, self.alignment(holding), self.priming()
        )

    def _motions(self) -> Motions:
        group = self.group
        node = self.node
        step, value = self.references()
        A = node["state+", "state"]
        Bf = node["state+", "heard"]
        inputs = self.inputs(step, value)
        sensed = node["measurement", "state"]
        U = node["u", "state"]

        def driven(name: str) -> Array:
            return np.asarray(sum(node[name, s] @ X for s, X in inputs.items() if s in node.sizes))

        X = np.zeros((len(A), len(step)))
        spread = covariance(A[None], Bf[None])
        gaps = np.abs(stacks.eigenvalues(A)[:, None] - stacks.eigenvalues(step))
        if X.size and gaps.min() > EXACT:  # a loop with a pole at a mode has no such motion
            unit = sizes(np.eye(len(X)), spread).T
            drive = driven("state+") / unit
            X = unit * scipy.linalg.solve_sylvester(-A * unit.T / unit, step, drive)
        # A control that no reference needs gets its size from errors at the inputs.
        errors = node["state+", "du"] * sizes(U, spread)
        units = sizes(np.vstack([sensed, U]), spread + covariance(A[None], errors[None]))[0]
        state = X[node.sizes["plant"] :][: sum(group.controller.sizes[s] for s in group.states)]
        measurement = sensed @ X + driven("measurement")
        control = U @ X + driven("u")
        return Motions(step, state, measurement, control, inputs, units)


def _fit(motions: Motions, window: int, power: int) -> tuple[Array, int]:
    """Return g from [measurements; control], and how much of it the measurements alone reveal.

    Where there is a choice, a constant explains them before a ramp, and a ramp before a sine. The
    control comes last, since it may be holding a disturbance.
    """
    step = motions.step
    count = len(motions.measurement)
    units = np.r_[np.tile(motions.units[:count], window), motions.units[count:]][:, None]
    seen = [motions.measurement @ np.linalg.matrix_power(step, k) for k in range(window)]
    evidence = np.vstack([*seen, motions.control]) / units
    now = np.vstack([motions.measurement, motions.control]) / motions.units[:, None]

    def normalised(basis: Array, samples: int) -> Array:
        """Give each direction the size 1, over enough samples to show it."""
        views = now, now @ np.linalg.matrix_power(step, samples)
        size = np.hypot(*(np.linalg.norm(view @ basis, axis=0) for view in views))
        return np.asarray(basis / np.where(size > 0, size, 1))

    polynomials = []
    lower = step[:, :0]
    for degree in range(power):
        upto = _polynomials(step, degree + 1)
        further = upto @ np.linalg.svd(lower.T @ upto)[2][lower.shape[1] :].T
        polynomials.append(normalised(further, degree))
        lower = upto
    shifted = np.linalg.matrix_power(step - np.eye(len(step)), power)
    angles = np.abs(np.angle(stacks.eigenvalues(step)))
    quarter_period = int(np.pi / 2 / angles[angles > 1e-6].min(initial=np.pi)) + 1
    sines = normalised(np.linalg.svd(shifted)[0][:, : len(step) - lower.shape[1]], quarter_period)

    g = np.zeros((len(step), len(units)))
    revealed = 0
    everything = len(units)
    stages = [
        (basis, rows, EXACT) for rows in (window * count, everything) for basis in polynomials
    ]
    for basis, rows, least in [*stages, (sines, everything, FAINT)]:
        new = basis - g @ evidence @ basis  # less what the earlier stages make of it
        inverse, rank = _inverse(evidence[:rows] @ new, least)
        g = g + new @ inverse @ (np.eye(everything) - evidence @ g)[:rows]
        revealed += rank * (rows < everything)
    return g / units.T, revealed


def _polynomials(G: Array, power: int) -> Array:
    """Return a basis of the states whose motion under G is a polynomial of a lower degree."""
    if not G.size:
        return G
    return np.asarray(
        scipy.linalg.null_space(np.linalg.matrix_power(G - np.eye(len(G)), power), rcond=1e-13)
    )


def _inverse(X: Array, least: float) -> tuple[Array, int]:
    """Return the pseudo-inverse without the singular values under `least`, and its rank."""
    left, values, right = np.linalg.svd(X, full_matrices=False)
    kept = values > least
    return (right[kept].T / values[kept]) @ left[:, kept].T, int(kept.sum())
