"""Monte Carlo over random errors in the plants."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial

import control as ct
import numpy as np
from matplotlib.axes import Axes

from control_rcorp.errors import ModelError, SizeError
from control_rcorp.loop.closed_loop import STABLE_RADIUS, ClosedLoop, loop_of
from control_rcorp.model.interaction import SharedPlant, with_blocks
from control_rcorp.model.plant import Plant
from control_rcorp.network.problem import Problem
from control_rcorp.plots import canvas
from control_rcorp.regulator import Regulator
from control_rcorp.support import arguments
from control_rcorp.support.display import Table, Tabulated, counted, radius_text
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Array, OneEach
from control_rcorp.support.workers import Workers

MOST_SAMPLES = 10_000_000
CHUNK_AGENTS = 200  # agents times samples in one chunk of work
CHUNKS_AT_ONCE = 200  # bounds the memory of the plants that are waiting
RELATIVE = 0.1
MATRICES = "ABCD"

Plants = Sequence[Plant]


class MonteCarloResult(Tabulated):
    """The result of `monte_carlo`.

    Attributes
    ----------
    radii : ndarray
        The closed loop's spectral radius in each sample.
    relative : float or None
        The largest relative change of an entry. None if you drew the plants.
    integrator_fraction : float
        The share of samples that are unstable only because an exact 1 in A was changed, as that
        of an integrator. No physical error does that.
    regulator : Regulator
        What was sampled.

    See Also
    --------
    monte_carlo
    """

    radii: Array
    relative: float | None
    integrator_fraction: float
    regulator: Regulator
    _worst: Plants

    def __init__(
        self,
        regulator: Regulator,
        radii: Array,
        relative: float | None,
        worst: Plants,
        integrator_fraction: float,
    ) -> None:
        self._set(
            regulator=regulator,
            radii=radii,
            relative=relative,
            _worst=worst if isinstance(worst, SharedPlant) else tuple(worst),
        )
        self._set(integrator_fraction=integrator_fraction)

    @property
    def stable_fraction(self) -> float:
        """The share of samples whose loop is stable."""
        return float(np.mean(self.radii < STABLE_RADIUS))

    @property
    def worst_agents(self) -> tuple[ct.StateSpace, ...] | ct.StateSpace:
        """The plants of the sample with the largest radius, ready for ``agents=``.

        If their coupling was drawn too, they are one whole system.
        """
        problem = loop_of(self.regulator).problem
        worst = self._worst
        if isinstance(worst, SharedPlant):
            return problem.as_whole(worst, worst.interaction)
        return problem.as_systems(worst)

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
        title = self._subject().capitalize()
        if self.integrator_fraction:
            title += f"\n{self.integrator_fraction:.1%} unstable only by a changed integrator"
        radii = self.radii
        nominal = self.regulator.spectral_radius
        (panel,) = canvas.axes_for(ax)
        # One edge lies on 1, so that no bar mixes stable and unstable samples.
        width = max(max(radii.max(), 1) - min(radii.min(), 1), 1e-9) / 50
        edges = 1 + width * np.arange(np.floor((radii.min() - 1) / width) - 1, 52)
        edges = edges[edges < radii.max() + 2 * width]
        for chosen, colour, label in ((radii < 1, "C0", "stable"), (radii >= 1, "C3", "unstable")):
            if chosen.any():
                panel.hist(
                    radii[chosen], edges, color=colour, label=f"{label}: {chosen.mean():.1%}"
                )
        panel.axvline(nominal, color="black", linestyle=":", label="nominal")
        panel.axvline(1, color="black", linewidth=1, label="stability limit")
        panel.set(xlabel="spectral radius", ylabel="samples", title=title)
        panel.legend(fontsize="small")
        return canvas.control_plot([panel])

    def _subject(self) -> str:
        if self.relative is None:
            return "your own draw of plants"
        return f"entries off by up to {100 * self.relative:g}%"

    def _table(self) -> Table:
        rows = [
            ["stable", f"{self.stable_fraction:.1%}"],
            ["median radius", radius_text(float(np.median(self.radii)))],
            ["worst radius", radius_text(self.radii.max())],
        ]
        notes = []
        if self.integrator_fraction:
            notes.append(
                f"{self.integrator_fraction:.1%} of the samples are unstable only because an exact "
                "1 in A was changed, as that of an integrator. No physical error does that. Vary "
                'physical parameters with draw=, or leave A alone with matrices="BCD".'
            )
        title = f"Monte Carlo: {counted(len(self.radii), 'sample')}, {self._subject()}"
        return Table(title, rows=rows, notes=notes)


@guarded
def monte_carlo(
    regulator: Regulator,
    relative: float = RELATIVE,
    *,
    samples: int = 200,
    matrices: str = MATRICES,
    draw: Callable[[np.random.Generator], OneEach[ct.StateSpace]] | None = None,
    seed: int | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> MonteCarloResult:
    """Compute the spectral radius for random plants around the nominal ones.

    By default every nonzero entry of each agent's discrete A, B, C and D gets its own factor,
    uniform in 1 ± `relative`. At fast sampling A is near I, so a few percent is a large physical
    change. If you know which physical parameters vary, give `draw`. The entries of a coupling
    vary too. A sample's radius is its largest on any graph of the regulator.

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
    draw : callable, optional
        In place of `relative` and `matrices`. It takes a NumPy generator, and returns the true
        plants of one sample: a list, or a mapping by agent. It runs in this process.
    seed : int, optional
        The same seed gives the same samples, with or without an executor.
    executor, progress : optional
        As in `design`.

    Returns
    -------
    MonteCarloResult

    See Also
    --------
    robustness_margin, design_robust

    Examples
    --------
    >>> rc.monte_carlo(rc.paper.example_6().regulator, 0.01, samples=20, seed=0).stable_fraction
    1.0
    """
    loop = loop_of(regulator)
    relative = arguments.number(relative, "relative")
    samples = arguments.integer(samples, "samples", 1)
    if relative < 0:
        raise ModelError(f"relative is {relative:g}. Give a size such as 0.1 for ±10%.")
    if samples > MOST_SAMPLES:
        raise SizeError(f"samples is {samples:,}, and the limit is {MOST_SAMPLES:,}. Take fewer.")
    if not isinstance(matrices, str) or not matrices or set(matrices) - set("ABCD"):
        raise ModelError(f"matrices is {matrices!r:.40}. Give some of the letters of 'ABCD'.")
    if draw is not None and not callable(draw):
        raise TypeError("draw must be a function from a NumPy generator to a list of plants.")
    if draw is not None and (relative, matrices) != (RELATIVE, MATRICES):
        raise ModelError("draw takes the place of relative and matrices. Give one or the other.")
    entropy = arguments.seed_sequence(seed).entropy
    workers = Workers.checked(executor, progress)

    def sample(number: int) -> Plants:
        rng = np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(number,)))
        if draw is not None:
            return _drawn(loop.problem, draw(rng))

        def factors(name: str, shape: int | tuple[int, ...]) -> Array:
            return np.asarray(1 + relative * (name in matrices) * rng.uniform(-1, 1, shape))

        plants = [_perturbed(plant, factors) for plant in loop.problem.plants]
        rest = loop.problem.interaction
        return SharedPlant.of(plants, rest.scaled(factors)) if rest else plants

    size = max(1, CHUNK_AGENTS // len(loop.problem))
    work = partial(_judged, loop, draw is None)
    radii = np.zeros(samples)
    blamed = np.zeros(samples, bool)
    worst: Plants = loop.problem.plants
    for first in range(0, samples, size * CHUNKS_AT_ONCE):
        last = min(first + size * CHUNKS_AT_ONCE, samples)
        drawn = list(map(sample, range(first, last)))
        chunks = [drawn[k : k + size] for k in range(0, len(drawn), size)]
        results = workers.map(work, chunks, list(map(len, chunks)), "Sampling")
        radii[first:last], blamed[first:last] = np.concatenate(results).T
        if (k := int(radii[:last].argmax())) >= first:
            worst = drawn[k - first]
    size_of_change = relative if draw is None else None
    return MonteCarloResult(regulator, radii, size_of_change, worst, float(blamed.mean()))


def _perturbed(plant: Plant, factors: Callable[[str, tuple[int, ...]], Array]) -> Plant:
    A, B, C, D = (X * factors(name, X.shape) for X, name in zip(plant[:4], MATRICES, strict=True))
    return plant._replace(A=A, B=B, C=C, D=D)


def _drawn(problem: Problem, agents: object) -> Plants:
    if agents is None:
        raise ModelError("draw returned None. Have it return the plants of one sample.")
    try:
        return problem.true_plants(agents)
    except ModelError as error:
        raise ModelError(f"draw returned plants that do not fit the network. {error}") from None


def _judged(loop: ClosedLoop, blame: bool, chunk: Sequence[Plants]) -> list[tuple[float, bool]]:
    """Return each sample's radius, and whether the exact ones of A would have kept it stable."""
    # Sampling a plant leaves an integrator's 1 with a few units of rounding.
    ones = [np.abs(plant.A - 1) < 1e-14 for plant in loop.problem.plants]
    blame = blame and any(exact.any() for exact in ones)

    def radius_of(plants: Plants) -> float:
        return max(on_graph.radius() for on_graph in loop.around(plants).on_each_graph())

    def is_mended(plants: Plants) -> bool:
        pairs = zip(plants, ones, strict=True)
        mended = [plant._replace(A=np.where(exact, 1, plant.A)) for plant, exact in pairs]
        return radius_of(with_blocks(plants, mended)) < STABLE_RADIUS

    radii = list(map(radius_of, chunk))
    return [
        (radius, blame and radius >= STABLE_RADIUS and is_mended(plants))
        for radius, plants in zip(radii, chunk, strict=True)
    ]
