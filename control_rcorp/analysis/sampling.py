"""Monte Carlo over random errors in the plants."""

from concurrent.futures import Executor
from functools import partial
from typing import Any

import control as ct
import numpy as np

from control_rcorp.errors import ModelError, SizeError
from control_rcorp.loop.regulator import STABLE_RADIUS, Regulator
from control_rcorp.model.plant import Plant
from control_rcorp.support import arguments
from control_rcorp.support.display import Table, Tabulated, counted, radius_text
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Array
from control_rcorp.support.workers import Workers

MOST_SAMPLES = 10_000_000
CHUNK_AGENTS = 200  # agents times samples in one chunk of work


class MonteCarloResult(Tabulated):
    """The result of `monte_carlo`.

    Attributes
    ----------
    radii : ndarray
        The closed loop's spectral radius in each sample.
    relative : float
        The largest relative change of an entry.
    regulator : Regulator
        What was sampled.
    """

    radii: Array
    relative: float
    regulator: Regulator
    _entropy: Any

    @property
    def stable_fraction(self) -> float:
        """The share of samples whose loop is stable."""
        return float(np.mean(self.radii < STABLE_RADIUS))

    @property
    def worst_agents(self) -> tuple[ct.StateSpace, ...]:
        """The plants of the sample with the largest radius, ready for ``agents=``."""
        plants = _sample(self.regulator, self.relative, self._entropy, int(self.radii.argmax()))
        return self.regulator.network._as_agents(plants)

    def plot(self, *, ax: Any = None) -> ct.ControlPlot:
        """Draw a histogram of the radii.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        control.ControlPlot
        """
        from control_rcorp.plots.radii import radii_plot

        return radii_plot(self, ax)

    def _table(self) -> Table:
        rows = [
            ["stable", f"{self.stable_fraction:.1%}"],
            ["median radius", radius_text(float(np.median(self.radii)))],
            ["worst radius", radius_text(self.radii.max())],
        ]
        size = counted(len(self.radii), "sample")
        return Table(
            f"Monte Carlo: {size}, entries off by up to {100 * self.relative:g}%", rows=rows
        )


@guarded
def monte_carlo(
    regulator: Regulator,
    relative: float = 0.1,
    *,
    samples: int = 200,
    seed: int | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> MonteCarloResult:
    """Compute the spectral radius for random plants around the nominal ones.

    Every nonzero entry of each agent's discrete A, B, C and D gets its own factor, uniform in
    1 ± `relative`. At fast sampling A is near I, so a few percent is a large physical change.

    Parameters
    ----------
    regulator : Regulator
        The gains.
    relative : float, optional
        The largest relative change.
    samples : int, optional
        How many networks to draw.
    seed : int, optional
        The same seed gives the same samples, with or without an executor.
    executor, progress : optional
        As in `design`.

    Returns
    -------
    MonteCarloResult

    Examples
    --------
    >>> rc.monte_carlo(rc.paper.example_6().regulator, 0.01, samples=20, seed=0).stable_fraction
    1.0
    """
    network = arguments.instance(regulator, Regulator, "regulator").network
    relative, samples = (
        arguments.number(relative, "relative"),
        arguments.integer(samples, "samples", 1),
    )
    if relative < 0:
        raise ModelError(f"relative is {relative:g}. Give a size such as 0.1 for ±10%.")
    if samples > MOST_SAMPLES:
        raise SizeError(f"samples is {samples:,}, and the limit is {MOST_SAMPLES:,}. Take fewer.")
    entropy, workers = arguments.seed_sequence(seed).entropy, Workers.checked(executor, progress)
    size = max(1, CHUNK_AGENTS // len(network))
    chunks = [range(first, min(first + size, samples)) for first in range(0, samples, size)]
    work = partial(_radii, regulator, relative, entropy)
    radii = np.concatenate(workers.map(work, chunks, list(map(len, chunks)), "Sampling"))
    result = object.__new__(MonteCarloResult)
    result._set(radii=radii, relative=relative, regulator=regulator, _entropy=entropy)
    return result


def _radii(regulator: Regulator, relative: float, entropy: Any, numbers: range) -> list[float]:
    return [regulator._radius(_sample(regulator, relative, entropy, k)) for k in numbers]


def _sample(regulator: Regulator, relative: float, entropy: Any, number: int) -> list[Plant]:
    rng = np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(number,)))
    plants = []
    for plant in regulator.network._plants:
        A, B, C, D = (X * (1 + rng.uniform(-relative, relative, X.shape)) for X in plant[:4])
        plants.append(plant._replace(A=A, B=B, C=C, D=D))
    return plants
