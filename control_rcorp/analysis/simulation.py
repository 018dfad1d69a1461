"""Sparse simulation, at any size."""

from __future__ import annotations  # keeps ArrayLike short in help()

from collections.abc import Sequence

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from control_rcorp.errors import ModelError, SizeError
from control_rcorp.loop.closed_loop import loop_of
from control_rcorp.model import timebase
from control_rcorp.plots import canvas
from control_rcorp.plots.response import Traces, response_plot
from control_rcorp.regulator import Regulator
from control_rcorp.support import arguments
from control_rcorp.support.display import Table, Tabulated, counted
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Array
from control_rcorp.support.workers import progress_bar

MOST_VALUES = 500_000_000  # 4 GB of results
MOST_SAMPLES = 20_000_000
BLOCK_VALUES = 500_000  # states held at a time


class RegulationResponse(Tabulated):
    """The result of `regulation_response`, for N agents, p outputs and T times.

    Attributes
    ----------
    time : ndarray
        Shape (T,).
    errors, outputs, references : ndarray
        Each e_i, y_i and F_i v, with shape (N, p, T).
    inputs : tuple of ndarray
        Each u_i, with shape (m_i, T).
    final_state : ndarray
        The closed loop's state at the last time.
    regulator : Regulator
        What was simulated.
    """

    time: Array
    errors: Array
    outputs: Array
    references: Array
    inputs: tuple[Array, ...]
    final_state: Array
    regulator: Regulator
    _nominal: bool
    _samples: Array

    def __init__(
        self,
        regulator: Regulator,
        time: Array,
        samples: Array,
        outputs: Array,
        references: Array,
        inputs: Sequence[Array],
        final_state: Array,
        nominal: bool,
    ) -> None:
        self._set(regulator=regulator, time=time, outputs=outputs, references=references)
        self._set(errors=outputs - references, inputs=tuple(inputs), final_state=final_state)
        self._set(_samples=samples, _nominal=nominal)

    def plot(self, *, ax: canvas.Panels = None) -> ct.ControlPlot:
        """Draw the outputs with their references, the errors on a log scale, and the controls.

        Parameters
        ----------
        ax : array of matplotlib.axes.Axes, optional
            One axes for each output, then one for the errors and one for the controls. With
            fewer, the panels from the top are drawn.

        Returns
        -------
        control.ControlPlot
        """
        signals = (self.outputs, self.references, self.errors, self.inputs)
        traces = Traces(self.time, self._samples, *signals, self._nominal)
        return response_plot(self.regulator, traces, ax)

    def _table(self) -> Table:
        sizes = np.abs(self.errors[..., -1]).max(axis=1)
        worst = int(sizes.argmax())
        rows = [
            ["time", f"{self.time[0]:g} to {self.time[-1]:g}"],
            ["largest error", f"{np.maximum(self.errors.max(), -self.errors.min()):.3g}"],
            ["final error", f"{sizes[worst]:.3g} ({self.regulator.network.names[worst]})"],
        ]
        size = f"{counted(len(sizes), 'agent')}, {counted(len(self.time), 'time point')}"
        scale = np.abs(self.errors[..., : 1 + len(self.time) // 10]).max()
        diverged = scale > 0 and not sizes[worst] < 1e6 * scale
        notes = ["The errors have grown enormously: check that this loop is stable."] * bool(
            diverged
        )
        return Table(f"Response: {size}", rows=rows, notes=notes)


@guarded
def regulation_response(
    regulator: Regulator,
    timepts: ArrayLike,
    *,
    initial_state: ArrayLike | None = None,
    agents: Sequence[ct.StateSpace] | None = None,
    progress: bool = True,
) -> RegulationResponse:
    """Simulate the closed loop under its exosystem, at a cost that follows agents and edges.

    Parameters
    ----------
    regulator : Regulator
        The gains.
    timepts : float or array_like
        A final time, or increasing multiples of the sample time. Every sample in between is
        simulated, so a coarse grid saves memory and loses no accuracy. With ``dt=True``, times
        count samples.
    initial_state : array_like, optional
        The state at the first time, ordered as in `Regulator.closed_loop`, or one number for all
        of it. If only the plants' states are given, the controllers start at zero.
    agents : sequence of StateSpace, optional
        True plants, as in `Regulator.closed_loop`.
    progress : bool, optional
        False turns the progress bar off.

    Returns
    -------
    RegulationResponse

    Examples
    --------
    >>> response = rc.regulation_response(rc.paper.example_6().regulator, 500)
    >>> response.errors.shape, bool(abs(response.errors[..., -1]).max() < 1e-6)
    ((4, 1, 501), True)
    """
    loop = loop_of(regulator)
    problem = loop.problem
    watched = arguments.flag(progress, "progress")
    controls = [len(K) for K in regulator.gains]
    times, samples = _times(timepts, problem.dt, 3 * len(problem) * problem.p + sum(controls))
    A, B, C, H, F, U = loop.sparse(problem.true_plants(agents))
    state = _initial_state(initial_state, len(B), sum(len(plant.A) for plant in problem.plants))

    outputs, inputs = np.empty((len(F), len(times))), np.empty((U.shape[0], len(times)))
    first, end, length = samples[0], samples[-1] + 1, max(8, BLOCK_VALUES // (len(B) + 8))
    with progress_bar("Simulating", int(end - first), watched) as advance:
        for start in range(first, end, length):
            steps = np.arange(start, min(start + length, end))
            history = problem.leader.at_samples(steps).T @ B.T
            for row in history:  # each row holds the drive until the state takes its place
                state, row[:] = A @ state + row, state
            wanted = slice(*np.searchsorted(samples, [steps[0], steps[-1] + 1]))
            kept = np.ascontiguousarray(history[samples[wanted] - start].T)
            outputs[:, wanted], inputs[:, wanted] = C @ kept, U @ kept
            advance(len(steps))

    v, shape = problem.leader.at_samples(samples), (len(problem), problem.p, len(times))
    if H.any():
        outputs += H @ v
    return RegulationResponse(
        regulator,
        times,
        samples,
        outputs=outputs.reshape(shape),
        references=(F @ v).reshape(shape),
        inputs=np.split(inputs, np.cumsum(controls)[:-1]),
        final_state=history[-1].copy(),
        nominal=agents is None,
    )


def _times(timepts: ArrayLike, dt: timebase.Timebase, signals: int) -> tuple[Array, Array]:
    times, period = arguments.vector(timepts, "timepts"), timebase.period_of(dt)
    final = len(times) == 1 and np.ndim(timepts) != 1
    if final and arguments.number(timepts, "timepts") < period * (1 - 1e-6):
        raise ModelError(
            f"timepts is {times[0]:g}. As one number it is the final time, in the unit of dt, and "
            f"must be at least one sample ({period:g})."
        )
    whole = timebase.is_open(dt) and (times == np.round(times)).all()
    samples = None if final else timebase.sample_numbers(times, 1.0 if whole else dt)
    count = np.floor(times[0] / period + 1e-6) + 1 if final else len(times)
    steps = count if samples is None else samples[-1] - samples[0]
    if steps > MOST_SAMPLES or count * signals > MOST_VALUES:
        raise SizeError(
            f"The response would take {steps:.3g} samples and hold {count * signals:.3g} values; "
            f"the limits are {MOST_SAMPLES:.0e} and {MOST_VALUES:.0e}. Give a shorter or coarser "
            "array of timepts, and continue from final_state."
        )
    if samples is None:
        samples = np.arange(int(count))
        times = samples * period
    return times, samples


def _initial_state(given: ArrayLike | None, order: int, plant_order: int) -> Array:
    state = arguments.vector(0 if given is None else given, "initial_state")
    if given is None or (len(state) == 1 and np.ndim(given) != 1):
        return np.full(order, state[0])
    if len(state) not in (order, plant_order):
        raise ModelError(
            f"initial_state has {len(state)} entries. Give {order} for the whole closed loop, or "
            f"{plant_order} for the plants alone."
        )
    return np.concatenate([state, np.zeros(order - len(state))])
