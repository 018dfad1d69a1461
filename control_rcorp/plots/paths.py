"""The picture of a simulation in the plane of two outputs."""

import numpy as np
from matplotlib.axes import Axes

from control_rcorp.errors import ModelError
from control_rcorp.network.network import given_of, problem_of
from control_rcorp.plots import canvas
from control_rcorp.plots.response import Caption, Drawable, ResponsePlot, called
from control_rcorp.support import arguments
from control_rcorp.support.display import counted

ALIKE = 20  # outputs whose ranges are within this factor get one scale


class Paths:
    """Each agent's path, which can be cut short for a frame of an animation."""

    def __init__(
        self, response: Drawable, outputs: tuple[int, int], ax: Axes | None, caption: Caption
    ) -> None:
        network = response.network
        p = response.outputs.shape[1]
        chosen = arguments.vector(outputs, "outputs", 2)
        if not np.isin(chosen, range(p)).all():
            raise ModelError(
                f"outputs is {outputs!r:.40}, and the agents have {counted(p, 'output')}. A path "
                "needs two of them, counted from 0. For one output over time, call plot()."
            )
        (panel,) = axes = canvas.axes_for(ax, size=(7, 5.5))
        plot = ResponsePlot(axes, network.names, caption)
        drawn = np.ix_(plot.shown, chosen := chosen.astype(int))
        self.time = response.time
        self.time_text = problem_of(network).time_text
        self.paths = []
        for i, points in zip(plot.shown, canvas.drawable(response.outputs[drawn]), strict=True):
            (line,) = panel.plot(*points, **plot.style(i) | plot.properties)
            colour = line.get_color()
            panel.plot(*points[:, 0], "o", color=colour, markerfacecolor="none")
            (dot,) = panel.plot(*points[:, -1:], "o", color=colour)
            self.paths.append((points, line, dot))
        key = []
        if network.graph.pinning.any():
            references = np.unique(response.references[drawn], axis=0)
            for points in references[:: 1 + len(references) // canvas.MOST_NAMED]:
                key = panel.plot(*points, marker="+", markevery=[-1], **canvas.REFERENCE)
        names = [agent.signals.outputs for agent in given_of(network).agents]
        xlabel, ylabel = (called(names, k) or f"output {k}" for k in chosen)
        panel.set(xlabel=xlabel, ylabel=ylabel)
        if np.ptp(np.log(np.maximum(panel.dataLim.size, 1e-300))) < np.log(ALIKE):
            panel.set_aspect("equal", adjustable="datalim")
        self.clock = panel.text(0.02, 0.97, "", transform=panel.transAxes, va="top")
        self.plot = plot.with_response_key(key)

    def show_until(self, last: int) -> None:
        """Cut the paths after a time point."""
        self.clock.set_text(self.time_text(self.time[last]))
        for points, line, dot in self.paths:
            line.set_data(points[:, : last + 1])
            dot.set_data(points[:, [last]])
