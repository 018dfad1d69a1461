"""Several regulators or simulations, side by side."""

from collections.abc import Mapping
from typing import Any

import control as ct
import numpy as np

from control_rcorp.analysis.info import regulation_info
from control_rcorp.analysis.response import RegulationResponse, pandas_module
from control_rcorp.analysis.simulation import regulation_response
from control_rcorp.errors import ModelError
from control_rcorp.model.timebase import period_of
from control_rcorp.network.network import problem_of
from control_rcorp.plots import canvas
from control_rcorp.regulator import Regulator
from control_rcorp.support import arguments
from control_rcorp.support.display import Table, Tabulated
from control_rcorp.support.guard import guarded

LEAST_SAMPLES, MOST_POINTS = 50, 2000  # of the plot of a regulator
SHOWN = 1.5  # times the longest settling time
DECADES = 6  # of the errors, below their largest
TIMES = ("settling time", "delay margin")


class Comparison(Tabulated):
    """The result of `compare`.

    Attributes
    ----------
    names : tuple of str
        The entries, as given.
    figures : tuple of str
        Those that some entry has.
    values : ndarray
        A row for each name and a column for each figure. It is NaN where an entry lacks one.

    See Also
    --------
    compare
    """

    names: tuple[str, ...]
    figures: tuple[str, ...]
    values: np.ndarray
    _entries: tuple[Regulator | RegulationResponse, ...]

    def __init__(self, entries: Mapping[str, Regulator | RegulationResponse]) -> None:
        rows = list(map(_figures_of, entries.values()))
        figures = tuple(dict.fromkeys(figure for row in rows for figure in row))
        values = np.array([[row.get(figure, np.nan) for figure in figures] for row in rows])
        self._set(
            names=tuple(map(str, entries)),
            figures=figures,
            values=values,
            _entries=tuple(entries.values()),
        )

    def to_pandas(self) -> Any:
        """Return a pandas DataFrame with a row for each entry and a column for each figure."""
        return pandas_module().DataFrame(self.values.copy(), self.names, self.figures)

    @guarded
    def plot(self, *, ax: canvas.Panels = None, title: str | None = None) -> ct.ControlPlot:
        """Draw each entry's largest error and largest control over time.

        A regulator is simulated from rest, with a fixed seed for any lost messages.

        Parameters
        ----------
        ax : array of matplotlib.axes.Axes, optional
            One axes for the errors, and one for the controls.
        title : str, optional
            Of the figure.

        Returns
        -------
        control.ControlPlot
        """
        axes = canvas.axes_for(ax, 2, (8, 5))
        top = 0.0
        for k, response in enumerate(map(self._simulated, self._entries)):
            errors = canvas.drawable(np.abs(response.errors).max(axis=(0, 1)))
            controls = canvas.drawable(np.abs(np.vstack(response.inputs)).max(axis=0))
            for panel, signal in zip(axes, (errors, controls), strict=False):
                panel.plot(response.time, signal, color=f"C{k}")
            top = max(top, np.nan_to_num(errors).max())
        for panel, label in zip(axes, ("largest error", "largest control"), strict=False):
            panel.set_ylabel(label)
            panel.grid(alpha=0.3)
        first = axes[0]
        top = top or 1
        first.set_ylim(top / 10**DECADES, 3 * top)
        first.set_yscale("log")
        first.set_title(arguments.instance(title or "", str, "title"), parse_math=False)
        labels = list(map(canvas.plain, self.names))
        first.legend(first.lines[-len(labels) :], labels, fontsize="small")
        axes[-1].set_xlabel(problem_of(self._entries[0].network).time_label)
        return canvas.control_plot(axes)

    def _simulated(self, entry: Regulator | RegulationResponse) -> RegulationResponse:
        if isinstance(entry, RegulationResponse):
            return entry
        times = self.values[:, 0]
        period = period_of(entry.network.dt)
        samples = max(SHOWN * times[np.isfinite(times)].max(initial=0) / period, LEAST_SAMPLES)
        points = np.unique(np.linspace(0, samples, MOST_POINTS).round())
        return regulation_response(entry, points * period, seed=0)

    def _table(self) -> Table:
        def cell(k: int, figure: str, value: float) -> str:
            if figure in TIMES and np.isfinite(value):
                return problem_of(self._entries[k].network).time_text(value)
            return "" if np.isnan(value) else f"{value:.4g}"

        rows = [
            [figure, *(cell(k, figure, value) for k, value in enumerate(column))]
            for figure, column in zip(self.figures, self.values.T, strict=True)
        ]
        return Table("Comparison", ["", *self.names], rows)


def _figures_of(entry: Regulator | RegulationResponse) -> dict[str, float]:
    if isinstance(entry, RegulationResponse):
        errors = np.abs(entry.errors)
        return {
            "settling time": entry.settling_time,
            "peak control": np.abs(np.vstack(entry.inputs)).max(),
            "peak error": errors.max(),
            "rms error": np.sqrt(np.mean(errors**2)),
            "final error": errors[..., -1].max(),
            "messages": entry.messages.sum(),
        }
    info = regulation_info(entry)
    return {
        "settling time": info.settling_time,
        "peak control": np.concatenate(info.peak_inputs).max(),
        "overshoot": info.overshoot,
        "phase margin (deg)": np.concatenate(info.phase_margins).min(),
        "delay margin": info.delay_margin,
        "load gain": np.concatenate(info.load_gain).max(),
        "sensor noise gain": np.concatenate(info.sensor_noise_gain).max(),
    }


@guarded
def compare(entries: Mapping[str, Regulator | RegulationResponse]) -> Comparison:
    """Put the figures of several regulators or simulations into one table.

    Each figure is the worst of any agent. A regulator's are those of its response from rest, by
    `regulation_info`. A response's are measured on its time points, so give responses the same
    `timepts`.

    Parameters
    ----------
    entries : mapping
        From a name to a `Regulator` or a `RegulationResponse`.

    Returns
    -------
    Comparison

    See Also
    --------
    regulation_info, regulation_response, network_response

    Examples
    --------
    >>> network = rc.Network([rc.agent(0, 1, 1)], rc.Graph.chain(1), rc.Exosystem.constant())
    >>> slow, fast = (rc.Regulator(network, [[0, gain]]) for gain in (0.16, 0.25))
    >>> rc.compare({"slow": slow, "fast": fast}).values[:, 0]  # the settling times
    array([19.,  9.])
    """
    if not isinstance(entries, Mapping) or not entries:
        raise ModelError(
            f'entries is {entries!r:.60}. Give a mapping such as {{"ours": regulator}}.'
        )
    for name, entry in entries.items():
        if not isinstance(entry, Regulator | RegulationResponse):
            raise TypeError(
                f"The entry {name!r:.60} is a {type(entry).__name__}. Give a Regulator, or a "
                "response from regulation_response or network_response."
            )
    return Comparison(entries)
