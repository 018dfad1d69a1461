"""The closed loop's poles."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from control_rcorp.errors import SizeError
from control_rcorp.loop.closed_loop import STABLE_RADIUS, loop_of
from control_rcorp.model.timebase import period_of
from control_rcorp.network.problem import Problem
from control_rcorp.numerics import stacks
from control_rcorp.plots import canvas
from control_rcorp.regulator import Regulator
from control_rcorp.support.display import radius_text
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Array

CROWDED = 0.05  # poles this near the unit circle look as if they were on it
LEAST_GAP = 0.02  # a circle that is nearer to the unit circle would hide it
QUICKEST = 0.01  # a pole of smaller modulus is gone within a sample


@guarded
def pole_plot(regulator: Regulator, *, ax: Axes | None = None) -> ct.ControlPlot:
    """Draw the closed-loop poles, the unit circle, the exosystem's modes and the certified bound.

    Unstable poles are red. Where poles crowd the unit circle, as at fast sampling, a second view
    spreads them out as s = log(z) / dt, on logarithmic axes. Where `Regulator.spectral_radius`
    would be refused, each agent's own poles are drawn, and the legend says so.

    Parameters
    ----------
    regulator : Regulator
        The gains.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    control.ControlPlot

    See Also
    --------
    peak_plot, Regulator.spectral_radius
    """
    loop = loop_of(regulator)
    label = "closed-loop poles"
    try:
        poles = loop.poles()
    except SizeError:
        poles = np.concatenate([stacks.eigenvalues(channel.A) for channel in loop.channels()])
        label = "each agent's poles alone\n(the loop's are past the limit)"
    modes = np.array([mode.value for mode in loop.problem.leader.modes])
    modes = np.r_[modes, modes.conj()]
    bound = regulator.radius_bound
    distances = np.abs(1 - np.abs(poles))
    crowded = bool((distances < CROWDED).any())
    if ax is None:
        size = (10, 5.2) if crowded else (6, 6.2)
        figure, grid = plt.subplots(1, 1 + crowded, figsize=size, layout="constrained")
        panel, *rest = np.ravel(grid)
    else:
        (panel,) = canvas.axes_for(ax)
        hollow = (distances < 0.3).all()  # so that an inset hides no pole
        rest = [panel.inset_axes((0.3, 0.3, 0.42, 0.38))] if crowded and hollow else []

    circle = np.exp(1j * np.linspace(-np.pi, np.pi, 2001))
    panel.plot(circle.real, circle.imag, "k", linewidth=0.9, label="unit circle")
    if bound is not None:
        text = f"certified radius {radius_text(bound, bound=True)}"
        shown = bound * circle
        if bound >= 1 - LEAST_GAP:
            shown = shown[:0]
            text = text + "\n(too near the unit circle to draw beside it)"
        panel.plot(shown.real, shown.imag, "C2--", linewidth=0.9, label=text, zorder=1.9)
    _marks(panel, poles, np.abs(poles) < STABLE_RADIUS, modes, label)
    panel.set(xlabel="real part of z", ylabel="imaginary part of z")
    panel.set_aspect("equal", adjustable="datalim")
    panel.locator_params(nbins=6)
    for view in rest:
        _spread_out(view, poles, modes, bound, loop.problem, small=ax is not None)
    if ax is None:
        entries = panel.get_legend_handles_labels()
        figure.legend(*entries, loc="outside lower center", ncols=3, fontsize="small")
    else:
        panel.legend(fontsize="x-small", loc="upper left")
    return canvas.control_plot([panel])


def _marks(panel: Axes, poles: Array, stable: Array, modes: Array, label: str) -> None:
    size = 6 if len(poles) < 200 else 2
    good = poles[stable]
    bad = poles[~stable]
    panel.plot(good.real, good.imag, "C0x", ms=size, label=label)
    panel.plot(modes.real, modes.imag, "C1o", mfc="none", ms=8, label="exosystem modes")
    if len(bad):
        panel.plot(bad.real, bad.imag, "C3X", ms=size + 2, label=f"unstable poles: {len(bad)}")
    panel.grid(alpha=0.3)


def _spread_out(
    panel: Axes, poles: Array, modes: Array, bound: float | None, problem: Problem, small: bool
) -> None:
    """Draw the s-plane, on axes that are linear only as far as the slowest pole."""
    period = period_of(problem.dt)
    poles, modes = (z[np.abs(z) > QUICKEST] for z in (poles, modes))
    s = np.log(poles + 0j) / period
    _marks(panel, s, np.abs(poles) < STABLE_RADIUS, np.log(modes + 0j) / period, "")
    panel.axvline(0, color="black", linewidth=0.9)
    if bound:
        panel.axvline(np.log(bound) / period, color="C2", linestyle="--", linewidth=0.9)
    reach = max(np.abs(s).max(), 1e-9 / period)
    linear = 10 ** np.floor(np.log10(max(np.abs(s.real).min(), 1e-5 * reach)))
    panel.set_xscale("symlog", linthresh=linear)
    panel.set_yscale("symlog", linthresh=linear)
    panel.autoscale_view()
    for axis in (panel.xaxis, panel.yaxis):
        axis.get_major_locator().set_params(numticks=4 if small else 9)  # type: ignore[call-arg]
    if small:
        panel.set_title("s = log(z) / dt", fontsize="x-small")
        panel.tick_params(labelsize="xx-small")
        return
    unit = problem.time_word
    panel.set(xlabel=f"growth (1/{unit})", ylabel=f"frequency (rad/{unit})")
    panel.set_title("Spread out, as s = log(z) / dt", fontsize="medium")
