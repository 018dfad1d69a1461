"""What the plots share: axes, colours, and names as plain text."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from control_rcorp.errors import ModelError
from control_rcorp.support.types import Array

MOST_NAMED = 10  # past this, a colour bar takes the place of a legend
MOST_CURVES = 60
MARK = "response"  # the gid of an empty line that each response leaves in its first axes
FAR_LIMIT = 5  # times the largest control; showing such a limit would flatten the curves
REFERENCE: dict[str, Any] = {
    "color": "black",
    "linestyle": "--",
    "linewidth": 0.9,
    "label": "reference",
}
LIMIT: dict[str, Any] = {
    "color": "black",
    "linewidth": 3,
    "alpha": 0.25,
    "zorder": 1,
    "label": "limit",
}

Panels: TypeAlias = Axes | Sequence[Axes] | Array | None


def axes_for(ax: Panels, panels: int = 1, size: tuple[float, float] = (7, 4.5)) -> list[Axes]:
    """Return the user's axes, of which there may be fewer than `panels`, or a new column."""
    if ax is None:
        grid = plt.subplots(panels, sharex=True, squeeze=False, figsize=size, layout="constrained")
        return list(grid[1].ravel())
    axes = list(np.ravel(np.array(ax, object)))
    if not all(isinstance(item, Axes) for item in axes):
        raise TypeError("ax must be a matplotlib Axes, or an array of them.")
    if not 0 < len(axes) <= panels:
        raise ModelError(f"ax has {len(axes)} axes, but this plot has {panels}.")
    return axes


def plain(name: str) -> str:
    """Return a short name that matplotlib neither reads as mathematics nor hides from a legend."""
    name = "".join(letter if letter.isprintable() else " " for letter in name)
    name = (name if len(name) <= 24 else name[:21] + "...").replace("$", r"\$")
    return f" {name}" if name.startswith("_") else name


def drawable(values: Array) -> Array:
    """Leave out what an unstable loop has let overflow."""
    return np.where(np.abs(values) < 1e100, values, np.nan)


def control_plot(axes: Sequence[Axes]) -> ct.ControlPlot:
    """Return what python-control's own plots return."""
    lines = np.empty((len(axes), 1), object)
    grid = np.empty((len(axes), 1), object)
    for k, panel in enumerate(axes):
        lines[k, 0], grid[k, 0] = [X for X in panel.lines if X.get_gid() != MARK], panel
    return ct.ControlPlot(lines, grid, axes[0].figure)


class AgentPlot:
    """Panels with a line for each agent. Of many agents, an even sample is `shown`."""

    def __init__(self, axes: Sequence[Axes], names: Sequence[str], important: int = 0) -> None:
        """Take the agents' names, and an agent that any sample must include."""
        self.axes = axes
        self.names = names
        count = len(names)
        sample = np.linspace(0, count - 1, min(count, MOST_CURVES)).round().astype(int)
        self.shown = np.union1d(sample, important)
        self.properties: dict[str, Any] = {}  # of every agent's line, over its `style`
        for panel in axes:
            panel.grid(alpha=0.3)

    def style(self, i: int) -> dict[str, Any]:
        """Return the colour and the width of an agent's line."""
        if (count := len(self.names)) <= MOST_NAMED:
            return {"color": f"C{i}", "linewidth": 1.4}
        return {"color": plt.get_cmap("viridis")(i / (count - 1)), "linewidth": 0.7}

    def curves(self, panel: Axes, x: Array, signals: Iterable[Array], label: str) -> None:
        """Draw a signal for each agent that is shown."""
        panel.set_ylabel(label)
        for i, signal in zip(self.shown, signals, strict=True):
            panel.plot(x, drawable(signal), **self.style(i) | self.properties)

    def with_key(self, more: Sequence[Artist], has_agents: bool = True) -> ct.ControlPlot:
        """Explain the agents' colours and the labelled things in `more`, and return the plot."""
        first = self.axes[0]
        names = self.names if has_agents else ()
        if (count := len(names)) <= MOST_NAMED:
            agents = [
                Line2D([], [], color=f"C{i}", label=plain(name)) for i, name in enumerate(names)
            ]
            first.legend(
                handles=[*agents, *more], loc="upper left", bbox_to_anchor=(1, 1), fontsize="small"
            )
        else:
            first.legend(handles=more, fontsize="small")
            drawn = len(self.shown)
            label = f"agent ({drawn} of {count:,} drawn)" if drawn < count else "agent"
            colours = ScalarMappable(Normalize(0, count - 1), "viridis")
            ticks = MaxNLocator(integer=True)
            first.figure.colorbar(colours, ax=self.axes, label=label, aspect=35, ticks=ticks)
        return control_plot(self.axes)
