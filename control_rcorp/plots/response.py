"""The picture of a simulation: outputs, errors and controls over time."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import control as ct
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.colors import same_color, to_rgb
from matplotlib.lines import Line2D

from control_rcorp.claims.step_response import BAND
from control_rcorp.claims.tracking import MOST_SUMMARY_STATES
from control_rcorp.errors import SizeError, SolverError
from control_rcorp.network.network import Network, given_of, problem_of
from control_rcorp.plots import canvas
from control_rcorp.plots.canvas import drawable
from control_rcorp.regulator import Regulator, assessment_of
from control_rcorp.support import arguments
from control_rcorp.support.display import listed, radius_text
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Array

VISIBLE = 0.1  # a slope that falls less over the plot is a flat line
GROWTH = 1e4  # over the first tenth of the time; the errors then do not decay
DASHES = ("-", "--", "-.", ":")
SHADE: dict[str, Any] = {"color": "C2", "alpha": 0.13, "linewidth": 0, "label": "settling band"}


class Drawable(Protocol):
    """What the pictures read of a `RegulationResponse`."""

    time: Array
    errors: Array
    outputs: Array
    references: Array
    inputs: tuple[Array, ...]
    network: Network
    regulator: Regulator | None


class RunFacts(NamedTuple):
    """What decides whether a spectral radius says anything of a response's errors."""

    samples: Array
    nominal: bool
    linear: bool


class Caption(NamedTuple):
    """A response's label, title and line properties, as the user gave them."""

    label: str | None
    title: str | None
    properties: dict[str, Any]


class ResponsePlot(canvas.AgentPlot):
    """A response's lines, with a dash that tells them from any that the axes hold already."""

    def __init__(
        self, axes: Sequence[Axes], names: Sequence[str], caption: Caption, important: int = 0
    ) -> None:
        super().__init__(axes, names, important)
        panel = axes[0]
        label, title, properties = caption
        for name, text in (("label", label), ("title", title)):
            arguments.instance("" if text is None else text, str, name)
        earlier = [line for line in panel.lines if line.get_gid() == canvas.MARK]
        count = len(earlier)
        self.is_first = not earlier
        if earlier:
            self.properties["linestyle"] = DASHES[count % len(DASHES)]
        self.properties |= normalize_kwargs(properties, Line2D)
        style: dict[str, Any] = {"color": "0.3", **self.properties, "gid": canvas.MARK}
        try:
            mark = Line2D([], [], label=canvas.plain(label or f"response {count + 1}"), **style)
        except AttributeError as error:
            raise TypeError(f"{error}. Give properties of a matplotlib line.") from None
        panel.add_artist(mark)
        self.marks = [*earlier, mark] if earlier or label else []
        if title is not None:
            panel.set_title(title, parse_math=False)

    def with_response_key(self, more: Sequence[Artist]) -> ct.ControlPlot:
        """Name the responses too. One colour bar serves them all."""
        has_bar = len(self.names) > canvas.MOST_NAMED and not self.is_first
        has_agents = not (has_bar or "color" in self.properties)
        return self.with_key([*more, *self.marks], has_agents)


def called(names: Sequence[Sequence[str] | None], k: int) -> str:
    """Return the agents' labels for their k-th signal, or nothing if they have none."""
    distinct = dict.fromkeys(labels[k] for labels in names if labels and k < len(labels))
    return listed(list(map(canvas.plain, distinct)), 2)


@guarded
def draw_response(
    response: Drawable, decay: RunFacts, ax: canvas.Panels, caption: Caption
) -> ct.ControlPlot:
    """Return `RegulationResponse.plot`."""
    network = response.network
    time = response.time
    errors = np.abs(response.errors)
    problem = problem_of(network)
    p = errors.shape[1]
    axes = canvas.axes_for(ax, p + 2, (8, 2.1 * (p + 2) + 0.5))
    sizes = errors.max(axis=1)
    finite = np.nan_to_num(drawable(sizes))
    plot = ResponsePlot(axes, network.names, caption, finite.max(axis=1).argmax())
    names = [agent.signals.outputs for agent in given_of(network).agents]
    for k, panel in enumerate(axes[:p]):
        label = called(names, k) or (f"output {k}" if p > 1 else "output")
        plot.curves(panel, time, response.outputs[plot.shown, k], label)
        references = np.unique(response.references[plot.shown, k], axis=0)
        references = references[:: 1 + len(references) // 11]
        reference = panel.plot(time, references.T, **canvas.REFERENCE)[0]
        width = BAND * np.nan_to_num(drawable(errors[:, k])).max()
        bands = [
            panel.fill_between(time, signal - width, signal + width, **SHADE)
            for signal in drawable(references)
            if problem.law.error == "e"  # other errors are not around the reference
        ]
    if len(axes) > p:
        panel = axes[p]
        plot.curves(panel, time, sizes[plot.shown], "size of error")
        before = () if plot.is_first else panel.get_ylim()
        _log_scale(panel, response, decay, finite.max(axis=0), plot.is_first)
        ends = [*before, *panel.get_ylim()]
        panel.set_ylim(min(ends), max(ends))
    if len(axes) > p + 1:
        _controls(axes[-1], response, plot)
    axes[-1].set_xlabel(problem.time_label)
    return plot.with_response_key([reference, *bands[:1]])


def _log_scale(
    panel: Axes, response: Drawable, decay: RunFacts, worst: Array, is_first: bool
) -> None:
    """Show the errors' decay beside the slope of a radius, which passes through their peak."""
    top = worst.max() or 1.0
    growing = top > GROWTH * worst[: 1 + len(worst) // 10].max() > 0
    lowest = worst[worst > 0].min() if growing else max(worst[worst.argmax() :].min(), top * 1e-14)
    bottom = lowest / 100
    panel.set_ylim(bottom, top * 5)
    panel.set_yscale("log")
    if growing or not is_first:
        return
    if bottom < BAND * top:
        panel.axhspan(bottom, BAND * top, **SHADE)
    samples = decay.samples
    peak = worst.argmax()
    regulator = response.regulator
    for radius, label in _radii(regulator) if regulator and decay.linear else ():
        if (slope := top * radius ** (samples[peak:] - samples[peak]))[-1] < VISIBLE * top:
            label += "" if decay.nominal else " (nominal)"
            line = panel.plot(response.time[peak:], slope, "k:", label=label)
            panel.legend(handles=line, loc="lower left", fontsize="small")
            return


def _radii(regulator: Regulator) -> Iterator[tuple[float, str]]:
    """Yield the radii whose slope says something of the errors, the most telling first."""
    bound = regulator.radius_bound
    problem = problem_of(regulator.network)
    if bound is not None and not assessment_of(regulator).goals:  # tuning leaves a loose bound
        yield bound, f"certified radius {radius_text(bound, bound=True)}"
    if sum(agent.order for agent in problem.agents) <= MOST_SUMMARY_STATES:
        with contextlib.suppress(SizeError, SolverError):
            radius = regulator.spectral_radius
            yield radius, f"slowest pole {radius_text(radius)}"


def _controls(panel: Axes, response: Drawable, plot: ResponsePlot) -> None:
    """Draw the controls, with a shade and a dash for each of an agent's, and their limits."""
    names = [agent.signals.controls for agent in given_of(response.network).agents]
    inputs = [drawable(response.inputs[i]) for i in plot.shown]
    most = max(map(len, inputs))

    def style(k: int, colour: Any) -> dict[str, Any]:
        depth = 1 - 0.45 * k / max(most - 1, 1)
        shade = tuple(depth * np.array(to_rgb(colour)))
        return {"color": shade, "linestyle": DASHES[k % 4], "drawstyle": "steps-post"}

    owners: dict[float, Any] = {}  # a limit has the colour of its controls, if they have only one
    for i, signals in zip(plot.shown, inputs, strict=True):
        of_agent = plot.style(i)
        for k, signal in enumerate(signals):
            line = of_agent | style(k, of_agent["color"]) | plot.properties
            colour = panel.plot(response.time, signal, **line)[0].get_color()
            for side in (response.regulator and response.regulator.limits) or ():
                if not same_color(owners.setdefault(bound := side[i][k], colour), colour):
                    owners[bound] = "black"
    key = []
    if most > 1:
        key = [
            Line2D([], [], label=called(names, k) or f"u[{k}]", **style(k, "0.6"))
            for k in range(min(most, 8))
        ]
    largest = np.nan_to_num(np.abs(np.vstack(inputs))).max()
    bounds = sorted(filter(np.isfinite, owners), key=abs)
    near = [bound for bound in bounds if abs(bound) <= canvas.FAR_LIMIT * largest]
    for bound in near:
        panel.axhline(bound, **canvas.LIMIT | {"color": owners[bound]})
    if bounds:
        label = "limit" if near else f"limit at {bounds[0]:.3g}, off the scale"
        style_of_limit: dict[str, Any] = canvas.LIMIT | {"label": label}
        key.append(Line2D([], [], **style_of_limit))
    if key:
        panel.legend(handles=key, loc="upper right", fontsize="small", ncols=5)
    panel.set_ylabel((most == 1 and called(names, 0)) or "control")
