"""The result of a simulation."""

from __future__ import annotations  # keeps ArrayLike short in help()

from collections.abc import Sequence
from typing import Any

import control as ct
import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes

from control_rcorp.claims.step_response import settling_band
from control_rcorp.errors import SizeError
from control_rcorp.network.network import Network, problem_of
from control_rcorp.plots import canvas
from control_rcorp.plots.paths import Paths
from control_rcorp.plots.response import Caption, RunFacts, draw_response
from control_rcorp.regulator import Regulator
from control_rcorp.support import arguments
from control_rcorp.support.display import Table, Tabulated, counted
from control_rcorp.support.types import Array


class RegulationResponse(Tabulated):
    """The result of a simulation, for N agents, p outputs and T time points.

    Attributes
    ----------
    time : ndarray
        Shape (T,).
    errors, outputs, references : ndarray
        Each e_i, y_i and F_i v, with shape (N, p, T). Under `Following` an error is that of the
        gap: y + time_gap · y' less the sender's value.
    inputs : tuple of ndarray
        Each u_i as its controller gives it, with shape (m_i, T).
    final_state : ndarray
        The closed loop's state at the last time, to continue from. After a limit was touched, or
        with an `input_delay`, the anti-windup's states and the controls on their way follow it.
        So do the length of any outage under `Following`, and the last controls.
    messages : ndarray
        How many messages each agent sent.
    network : Network
        What was simulated.
    regulator : Regulator or None
        Its controllers, unless they were given to `network_response`.

    See Also
    --------
    regulation_response, network_response
    """

    time: Array
    errors: Array
    outputs: Array
    references: Array
    inputs: tuple[Array, ...]
    final_state: Array
    messages: Array
    network: Network
    regulator: Regulator | None
    _states: tuple[Array, ...] | None
    _decay: RunFacts
    _notes: tuple[str, ...]

    def __init__(
        self,
        regulator: Regulator | None,
        time: Array,
        samples: Array,
        outputs: Array,
        references: Array,
        inputs: Sequence[Array],
        final_state: Array,
        nominal: bool,
        linear: bool = True,
        notes: Sequence[str] = (),
        errors: Array | None = None,
        network: Network | None = None,
        states: Sequence[Array] | None = None,
        messages: Array | None = None,
    ) -> None:
        self._set(
            time=time,
            errors=outputs - references if errors is None else errors,
            outputs=outputs,
            references=references,
            inputs=tuple(inputs),
            final_state=final_state,
            messages=messages,
            network=network or (regulator and regulator.network),
            regulator=regulator,
            _states=None if states is None else tuple(states),
            _decay=RunFacts(samples, nominal, linear),
            _notes=tuple(notes),
        )

    @property
    def states(self) -> tuple[Array, ...]:
        """Each plant's state, with shape (n_i, T). A response keeps 20 million such values."""
        if self._states is None:
            raise SizeError("This response has too many states to keep. Give fewer timepts.")
        return self._states

    @property
    def settling_time(self) -> float:
        """The time after the first from which all errors are within 2% of their output's largest.

        It is infinite if the last one is outside that band, and is only as fine as `time`.
        """
        sizes = np.abs(self.errors).max(axis=0)
        commanded = np.abs(self.references).max(axis=(0, 2)) > 0
        band = settling_band(sizes.max(axis=1), commanded, None)
        outside = np.flatnonzero(~(sizes <= band[:, None]).all(axis=0) | np.isnan(sizes).any())
        return float(np.append(self.time, np.inf)[outside.max(initial=-1) + 1] - self.time[0])

    def plot(
        self,
        *,
        ax: canvas.Panels = None,
        label: str | None = None,
        title: str | None = None,
        **line_properties: Any,
    ) -> ct.ControlPlot:
        """Draw the outputs with their references, the errors on a log scale, and the controls.

        The settling band, 2% of the largest error, is shaded. Limits are broad, pale lines.

        Parameters
        ----------
        ax : array of matplotlib.axes.Axes, optional
            One axes for each output, then one for the errors and one for the controls. With
            fewer, the panels from the top are drawn. Give the ``.axes`` of an earlier plot to draw
            over it, with the next kind of dash.
        label, title : str, optional
            This response's name in the legend, and the title of the figure.
        **line_properties
            For every agent's line, as in `matplotlib.pyplot.plot`.

        Returns
        -------
        control.ControlPlot
        """
        return draw_response(self, self._decay, ax, Caption(label, title, line_properties))

    def plot_paths(
        self,
        outputs: tuple[int, int] = (0, 1),
        *,
        ax: Axes | None = None,
        label: str | None = None,
        title: str | None = None,
        **line_properties: Any,
    ) -> ct.ControlPlot:
        """Draw two outputs against each other: each agent's path, from a ring to a dot.

        Parameters
        ----------
        outputs : (int, int), optional
            Those on the horizontal and on the vertical axis.
        ax, label, title, **line_properties : optional
            As in `plot`, with one axes.

        Returns
        -------
        control.ControlPlot
        """
        return Paths(self, outputs, ax, Caption(label, title, line_properties)).plot

    def animate(
        self,
        outputs: tuple[int, int] = (0, 1),
        *,
        frames: int = 100,
        interval: float = 50,
        ax: Axes | None = None,
        title: str | None = None,
    ) -> FuncAnimation:
        """Return `plot_paths` as an animation. Call its ``save("paths.gif")`` or ``to_jshtml()``.

        Parameters
        ----------
        outputs, ax, title : optional
            As in `plot_paths`.
        frames : int, optional
            The most pictures, at evenly spaced time points.
        interval : float, optional
            The milliseconds from one to the next.

        Returns
        -------
        matplotlib.animation.FuncAnimation
        """
        count = min(arguments.integer(frames, "frames", 1), len(self.time))
        pause = arguments.integer(round(arguments.number(interval, "interval")), "interval", 1)
        paths = Paths(self, outputs, ax, Caption(None, title, {}))
        points = np.linspace(len(self.time) - 1, 0, count).round().astype(int)[::-1]
        return FuncAnimation(paths.plot.figure, paths.show_until, points, interval=pause)

    def to_pandas(self) -> Any:
        """Return a pandas DataFrame with a row for each time.

        Its columns are ``time``, the outputs of `Regulator.closed_loop` (``e_<name>[k]``,
        ``y_<name>[k]`` and ``u_<name>[k]``), and the references ``r_<name>[k]``.
        """
        signals = self.time[None], *self.errors, *self.outputs, *self.inputs, *self.references
        columns = ["time", *problem_of(self.network).labels("e", "y", "u", "r")]
        return pandas_module().DataFrame(np.vstack(signals).T, columns=columns)

    def _table(self) -> Table:
        sizes = np.abs(self.errors[..., -1]).max(axis=1)
        worst = int(sizes.argmax())
        settling = self.settling_time
        time_text = problem_of(self.network).time_text
        rows = [
            ["time", f"{self.time[0]:g} to {time_text(self.time[-1])}"],
            ["settling time", time_text(settling) if settling < np.inf else "not within this time"],
            ["largest error", f"{np.maximum(self.errors.max(), -self.errors.min()):.3g}"],
            ["final error", f"{sizes[worst]:.3g} ({self.network.names[worst]})"],
        ]
        size = f"{counted(len(sizes), 'agent')}, {counted(len(self.time), 'time point')}"
        scale = np.abs(self.errors[..., : 1 + len(self.time) // 10]).max()
        diverged = scale > 0 and not sizes[worst] < 1e6 * scale
        notes = list(self._notes)
        if diverged:
            notes.insert(0, "The errors have grown enormously: check that this loop is stable.")
        return Table(f"Response: {size}", rows=rows, notes=notes)


def pandas_module() -> Any:
    """Import pandas, which is optional."""
    try:
        import pandas
    except ImportError:
        raise ImportError("to_pandas needs pandas. Run pip install pandas.") from None
    return pandas
