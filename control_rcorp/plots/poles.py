"""The closed loop's poles."""

import control as ct
import numpy as np
from matplotlib.axes import Axes

from control_rcorp.errors import SizeError
from control_rcorp.loop.closed_loop import loop_of
from control_rcorp.numerics import stacks
from control_rcorp.plots import canvas
from control_rcorp.regulator import Regulator
from control_rcorp.support.display import radius_text
from control_rcorp.support.guard import guarded


@guarded
def pole_plot(regulator: Regulator, *, ax: Axes | None = None) -> ct.ControlPlot:
    """Draw the closed-loop poles, the unit circle, the exosystem's modes and the certified bound.

    Poles that crowd the unit circle get an inset. Where `Regulator.spectral_radius` would be
    refused, each agent's own poles are drawn, and the legend says so.

    Parameters
    ----------
    regulator : Regulator
        The gains.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    control.ControlPlot
    """
    loop, label = loop_of(regulator), "closed-loop poles"
    try:
        poles = loop.poles()
    except SizeError:
        poles = np.concatenate([stacks.eigenvalues(channel.A) for channel in loop.channels()])
        label = "each agent's poles alone\n(the loop's are past the limit)"
    modes = np.array([mode.value for mode in loop.problem.leader.modes])
    modes, bound = np.r_[modes, modes.conj()], regulator.radius_bound
    circle = np.exp(1j * np.linspace(-np.pi, np.pi, 2001))

    def draw(panel: Axes) -> None:
        panel.plot(circle.real, circle.imag, "k", linewidth=0.9, label="unit circle")
        if bound is not None:
            text = f"certified bound {radius_text(bound, bound=True)}"
            panel.plot(bound * circle.real, bound * circle.imag, "C2--", linewidth=0.9, label=text)
        panel.plot(poles.real, poles.imag, "C0x", ms=6 if len(poles) < 200 else 2, label=label)
        panel.plot(modes.real, modes.imag, "C1o", mfc="none", ms=8, label="exosystem modes")

    (panel,) = canvas.axes_for(ax, size=(8.5, 5))
    draw(panel)
    panel.set(xlabel="real part", ylabel="imaginary part", aspect="equal")
    panel.grid(alpha=0.3)
    if ax is not None:
        panel.legend(fontsize="x-small", loc="upper left")
        return canvas.control_plot([panel])
    panel.set_anchor("W")
    panel.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1.02, 1))
    slowest = poles[np.abs(poles).argmax()] if len(poles) else 0j
    if 0 < (gap := abs(1 - abs(slowest))) < 0.05:
        inset = panel.inset_axes((1.16, 0.08, 0.42, 0.42))
        draw(inset)
        centre, reach = complex(slowest.real, abs(slowest.imag)), 2.5 * gap
        inset.set_xlim(centre.real - reach, centre.real + reach)
        inset.set_ylim(centre.imag - reach, centre.imag + reach)
        inset.set_title("the slowest pole", fontsize="small")
        inset.tick_params(labelsize="x-small")
        inset.locator_params(nbins=3)
    return canvas.control_plot([panel])
