"""The spectral radii of Monte Carlo samples."""

import control as ct
import numpy as np
from matplotlib.axes import Axes

from control_rcorp.plots import canvas
from control_rcorp.support.types import Array


def radii_plot(radii: Array, nominal: float, title: str, ax: Axes | None) -> ct.ControlPlot:
    """Draw `MonteCarloResult.plot`."""
    (panel,) = canvas.axes_for(ax)
    # One edge lies on 1, so that no bar mixes stable and unstable samples.
    width = max(max(radii.max(), 1) - min(radii.min(), 1), 1e-9) / 50
    edges = 1 + width * np.arange(np.floor((radii.min() - 1) / width) - 1, 52)
    edges = edges[edges < radii.max() + 2 * width]
    for chosen, colour, label in ((radii < 1, "C0", "stable"), (radii >= 1, "C3", "unstable")):
        if chosen.any():
            panel.hist(radii[chosen], edges, color=colour, label=f"{label}: {chosen.mean():.1%}")
    panel.axvline(nominal, color="black", linestyle=":", label="nominal")
    panel.axvline(1, color="black", linewidth=1, label="stability limit")
    panel.set(xlabel="spectral radius", ylabel="samples", title=title)
    panel.legend(fontsize="small")
    return canvas.control_plot([panel])
