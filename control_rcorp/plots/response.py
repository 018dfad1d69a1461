"""Outputs, errors and controls over time."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import control as ct
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from control_rcorp.model.timebase import is_open
from control_rcorp.plots import canvas
from control_rcorp.regulator import Regulator
from control_rcorp.support.display import radius_text
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Array

GROWTH = 1e4  # over the first tenth of the time; the errors then do not decay
REFERENCE: dict[str, Any] = {
    "color": "black",
    "linestyle": "--",
    "linewidth": 0.9,
    "label": "reference",
}


class Traces(NamedTuple):
    """A simulation's signals, shaped as in `RegulationResponse`."""

    time: Array
    samples: Array
    outputs: Array
    references: Array
    errors: Array
    inputs: Sequence[Array]
    nominal: bool  # whether the plants were the models
    linear: bool  # whether it was the loop that the certificate speaks of


def _drawable(values: Array) -> Array:
    return np.where(np.abs(values) < 1e100, values, np.nan)  # an unstable loop may overflow


@guarded
def response_plot(regulator: Regulator, response: Traces, ax: canvas.Panels) -> ct.ControlPlot:
    """Draw `RegulationResponse.plot`."""
    network, time = regulator.network, response.time
    count, p, _ = response.errors.shape
    axes = canvas.axes_for(ax, p + 2, (8, 2.1 * (p + 2) + 0.5))
    sizes = _drawable(np.abs(response.errors).max(axis=1))
    shown = canvas.shown_agents(count, int(np.nan_to_num(sizes).max(axis=1).argmax()))

    def curves(panel: Axes, signals: Iterable[Array], label: str, **style: Any) -> list[Line2D]:
        panel.set_ylabel(label)
        panel.grid(alpha=0.3)
        return [
            panel.plot(time, _drawable(signal).T, **canvas.agent_style(i, count), **style)[0]
            for i, signal in zip(shown, signals, strict=True)
        ]

    for k, panel in enumerate(axes[:p]):
        lines = curves(panel, response.outputs[shown, k], "output" + f" {k}" * (p > 1))
        references = np.unique(response.references[shown, k], axis=0)
        reference = panel.plot(time, references[:: 1 + len(references) // 11].T, **REFERENCE)[0]
    if len(axes) > p:
        curves(axes[p], sizes[shown], "size of error")
        _log_scale(
            axes[p],
            response,
            regulator.radius_bound if response.linear else None,
            np.nan_to_num(sizes).max(axis=0),
        )
    if len(axes) > p + 1:
        curves(axes[p + 1], [response.inputs[i] for i in shown], "control", drawstyle="steps-post")
    axes[-1].set_xlabel("sample" if is_open(network.dt) else "time")
    canvas.agent_key(axes, lines, network.names, [reference])
    return canvas.control_plot(axes)


def _log_scale(panel: Axes, response: Traces, bound: float | None, worst: Array) -> None:
    """Show the errors' decay beside the certified slope, which passes through their peak."""
    top = worst.max() or 1.0
    growing = top > GROWTH * worst[: 1 + len(worst) // 10].max() > 0
    lowest = worst[worst > 0].min() if growing else max(worst[worst.argmax() :].min(), top * 1e-14)
    panel.set_ylim(lowest / 100, top * 5)
    panel.set_yscale("log")
    if bound is not None and not growing:
        samples, peak = response.samples, worst.argmax()
        label = f"certified rate {radius_text(bound, bound=True)}" + " (nominal)" * (
            not response.nominal
        )
        slope = top * bound ** (samples[peak:] - samples[peak])
        line = panel.plot(response.time[peak:], slope, "k:", label=label)
        panel.legend(handles=line, loc="lower left", fontsize="small")
