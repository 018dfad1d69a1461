"""Monte Carlo over random errors in the plants."""

from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple

import control as ct
import numpy as np
from matplotlib.axes import Axes

from control_rcorp.errors import ModelError, SizeError
from control_rcorp.loop.closed_loop import STABLE_RADIUS, ClosedLoop, loop_of
from control_rcorp.model.plant import Plant
from control_rcorp.model.problem import Problem
from control_rcorp.plots.radii import radii_plot
from control_rcorp.regulator import Regulator
from control_rcorp.support import arguments
from control_rcorp.support.display import Table, Tabulated, counted, radius_text
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Array
from control_rcorp.support.workers import Workers

MOST_SAMPLES = 10_000_000
CHUNK_AGENTS = 200  # agents times samples in one chunk of work


class _Draw(NamedTuple):
    """Random plants by number, so that any of them can be drawn again."""

    sizes: tuple[float, ...]  # of the changes to A, B, C and D
    seed: np.random.SeedSequence

    def plants(self, problem: Problem, number: int) -> list[Plant]:
        rng = np.random.default_rng(np.random.SeedSequence(self.seed.entropy, spawn_key=(number,)))
        plants = []
        for plant in problem.plants:
            A, B, C, D = (
                X * (1 + size * rng.uniform(-1, 1, X.shape))
                for X, size in zip(plant[:4], self.sizes, strict=True)
            )
            plants.append(plant._replace(A=A, B=B, C=C, D=D))
        return plants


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
    _draw: _Draw

    def __init__(self, regulator: Regulator, radii: Array, relative: float, draw: _Draw) -> None:
        self._set(regulator=regulator, radii=radii, relative=relative, _draw=draw)

    @property
    def stable_fraction(self) -> float:
        """The share of samples whose loop is stable."""
        return float(np.mean(self.radii < STABLE_RADIUS))

    @property
    def worst_agents(self) -> tuple[ct.StateSpace, ...]:
        """The plants of the sample with the largest radius, ready for ``agents=``."""
        problem = loop_of(self.regulator).problem
        return problem.as_systems(self._draw.plants(problem, int(self.radii.argmax())))

    def plot(self, *, ax: Axes | None = None) -> ct.ControlPlot:
        """Draw a histogram of the radii.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        control.ControlPlot
        """
        title = f"Plant entries off by up to {100 * self.relative:g}%"
        return radii_plot(self.radii, self.regulator.spectral_radius, title, ax)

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
    matrices: str = "ABCD",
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
    matrices : str, optional
        Which to perturb, such as ``"B"`` for errors in the actuators alone.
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
    loop = loop_of(regulator)
    relative, samples = (
        arguments.number(relative, "relative"),
        arguments.integer(samples, "samples", 1),
    )
    if relative < 0:
        raise ModelError(f"relative is {relative:g}. Give a size such as 0.1 for ±10%.")
    if samples > MOST_SAMPLES:
        raise SizeError(f"samples is {samples:,}, and the limit is {MOST_SAMPLES:,}. Take fewer.")
    if not isinstance(matrices, str) or not matrices or set(matrices) - set("ABCD"):
        raise ModelError(f"matrices is {matrices!r:.40}. Give some of the letters of 'ABCD'.")
    sizes = tuple(relative * (name in matrices) for name in "ABCD")
    draw, workers = _Draw(sizes, arguments.seed_sequence(seed)), Workers.checked(executor, progress)
    size = max(1, CHUNK_AGENTS // len(loop.problem))
    chunks = [range(first, min(first + size, samples)) for first in range(0, samples, size)]
    work = partial(_radii, loop, draw)
    radii = np.concatenate(workers.map(work, chunks, list(map(len, chunks)), "Sampling"))
    return MonteCarloResult(regulator, radii, relative, draw)


def _radii(loop: ClosedLoop, draw: _Draw, numbers: range) -> list[float]:
    return [loop.radius(draw.plants(loop.problem, k)) for k in numbers]
