"""The gain over frequency from each agent's neighbours to its output."""

from typing import Any

import control as ct
import numpy as np
from matplotlib.axes import Axes

from control_rcorp.loop.closed_loop import ClosedLoop, loop_of
from control_rcorp.model.graph import checked_amplification
from control_rcorp.model.timebase import period_of
from control_rcorp.network.problem import Problem
from control_rcorp.numerics import stacks
from control_rcorp.numerics.contraction import Channel
from control_rcorp.plots import canvas
from control_rcorp.regulator import Regulator
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Array

BOUND: dict[str, Any] = {"color": "black", "linestyle": "--"}


class LawPlot:
    """A law's picture of its gains over frequency, in place of the default one."""

    def draw(self, loop: ClosedLoop, ax: Axes | None) -> ct.ControlPlot | None:
        """Return the picture, or None for the default one."""
        return None


@guarded
def peak_plot(
    regulator: Regulator, *, max_amplification: float | None = 10, ax: Axes | None = None
) -> ct.ControlPlot:
    """Draw each agent's gain ‖T_i‖ over frequency, against the peak that the graph allows.

    If every agent is stable alone and stays under the line, the network is stable and amplifies
    the reference by at most `max_amplification`. Under `Following` it draws each link's string gain
    instead, against 1.

    Parameters
    ----------
    regulator : Regulator
        The gains.
    max_amplification : float or None, optional
        As in `Graph.peak_gain`, which gives the line.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    control.ControlPlot

    See Also
    --------
    pole_plot, Graph.peak_gain
    """
    loop = loop_of(regulator)
    problem = loop.problem
    certificate = regulator.certificate
    problem.refuse_coupled("peak_plot", "pole_plot")
    if of_law := problem.law.part(LawPlot)().draw(loop, ax):
        return of_law
    allowed = problem.topology.largest_peak(checked_amplification(max_amplification))
    channels = loop.channels()
    radii = np.array([stacks.radius(channel.A) for channel in channels])
    lowest = np.clip(np.abs(1 - radii).min() / 20, 1e-9, 1e-2)
    modes = [angle for mode in problem.leader.modes if (angle := np.angle(mode.value)) > 0]
    around = np.outer(modes, 1 + np.outer([-1, 1], np.geomspace(1e-4, 0.3, 15))).ravel()
    angles = np.unique(np.minimum(np.r_[np.geomspace(lowest, np.pi, 300), modes, around], np.pi))
    proofs = certificate.peak_proofs if certificate else ()
    peaks = [proof.peak for proof in proofs if proof.peak] or [
        _gain(channel, angles[::8]).max() for channel in channels
    ]

    plot, panel = frequency_plot(problem, ax, int(np.argmax(peaks)))
    gains = [_gain(channels[i], angles) for i in plot.shown]
    plot.curves(panel, angles / period_of(problem.dt), gains, "gain of T")
    top = np.nan_to_num(gains, posinf=0).max(initial=1)
    key = []
    if np.isfinite(allowed):
        top = max(top, allowed)
        key = [panel.axhline(allowed, label=f"allowed peak {allowed:.5g}", **BOUND)]
    # Allowed peaks are often just above 1, so the axis shows the top of the curves.
    excess = top - 1
    panel.set_ylim(max(0, 1 - 8 * excess - 1e-3), top + 0.3 * excess + 1e-4)
    if radii.max() >= 1:
        panel.set_title("Some agents are unstable alone, so the line proves nothing")
    return plot.with_key(key)


def frequency_plot(
    problem: Problem, ax: Axes | None, important: int
) -> tuple[canvas.AgentPlot, Axes]:
    """Return an empty plot over frequency, and its only panel."""
    (panel,) = axes = canvas.axes_for(ax, size=(8, 4.5))
    panel.set(xscale="log", xlabel=f"frequency (rad/{problem.time_word})")
    return canvas.AgentPlot(axes, problem.lookup.names, important), panel


def _gain(channel: Channel, angles: Array) -> Array:
    return stacks.norm(channel.response(np.exp(1j * angles)))
