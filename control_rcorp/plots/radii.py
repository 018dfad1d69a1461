"""The spectral radii of Monte Carlo samples."""

from typing import TYPE_CHECKING, Any

import control as ct
import numpy as np

from control_rcorp.plots import canvas

if TYPE_CHECKING:
    from control_rcorp.analysis.sampling import MonteCarloResult


def radii_plot(result: "MonteCarloResult", ax: Any) -> ct.ControlPlot:
    """Draw `MonteCarloResult.plot`."""
    (panel,), radii = canvas.axes_for(ax), result.radii
    # One edge lies on 1, so that no bar mixes stable and unstable samples.
    width = max(max(radii.max(), 1) - min(radii.min(), 1), 1e-9) / 50
    edges = 1 + width * np.arange(np.floor((radii.min() - 1) / width) - 1, 52)
    edges = edges[edges < radii.max() + 2 * width]
    for chosen, colour, label in ((radii < 1, "C0", "stable"), (radii >= 1, "C3", "unstable")):
        if chosen.any():
            panel.hist(radii[chosen], edges, color=colour, label=f"{label}: {chosen.mean():.1%}")
    panel.axvline(result.regulator.spectral_radius, color="black", linestyle=":", label="nominal")
    panel.axvline(1, color="black", linewidth=1, label="stability limit")
    title = f"Plant entries off by up to {100 * result.relative:g}%"
    panel.set(xlabel="spectral radius", ylabel="samples", title=title)
    panel.legend(fontsize="small")
    return canvas.control_plot([panel])
