"""The result of a simulation."""

from __future__ import annotations  # keeps ArrayLike short in help()

from collections.abc import Sequence

import control as ct
import numpy as np

from control_rcorp.plots import canvas
from control_rcorp.plots.response import Traces, response_plot
from control_rcorp.regulator import Regulator
from control_rcorp.support.display import Table, Tabulated, counted
from control_rcorp.support.types import Array


class RegulationResponse(Tabulated):
    """The result of `regulation_response`, for N agents, p outputs and T times.

    Attributes
    ----------
    time : ndarray
        Shape (T,).
    errors, outputs, references : ndarray
        Each e_i, y_i and F_i v, with shape (N, p, T).
    inputs : tuple of ndarray
        Each u_i as its controller gives it, with shape (m_i, T).
    final_state : ndarray
        The closed loop's state at the last time, to continue from. After a limit was touched, or
        with an `input_delay`, the anti-windup's states and the controls on their way follow it.
    regulator : Regulator
        What was simulated.

    See Also
    --------
    regulation_response
    """

    time: Array
    errors: Array
    outputs: Array
    references: Array
    inputs: tuple[Array, ...]
    final_state: Array
    regulator: Regulator
    _nominal: bool
    _linear: bool
    _samples: Array
    _notes: tuple[str, ...]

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
        linear: bool = True,
        notes: Sequence[str] = (),
    ) -> None:
        self._set(regulator=regulator, time=time, outputs=outputs, references=references)
        self._set(errors=outputs - references, inputs=tuple(inputs), final_state=final_state)
        self._set(_samples=samples, _nominal=nominal, _linear=linear, _notes=tuple(notes))

    def plot(self, *, ax: canvas.Panels = None) -> ct.ControlPlot:
        """Draw the outputs with their references, the errors on a log scale, and the controls.

        The settling band, 2% of the largest error, is shaded. Limits are broad, pale lines.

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
        traces = Traces(self.time, self._samples, *signals, self._nominal, self._linear)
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
        return Table(f"Response: {size}", rows=rows, notes=[*notes, *self._notes])
