"""Goals on the stability margins at the plants' inputs."""

from typing import Self

import numpy as np

from control_rcorp.claims import margins
from control_rcorp.claims.local_model import LocalModel, frequency_peaks
from control_rcorp.claims.performance import Performance
from control_rcorp.errors import ModelError
from control_rcorp.goals.goal import Duration, Figure
from control_rcorp.loop.tunable import Variation
from control_rcorp.model.timebase import period_of, whole_samples
from control_rcorp.network.problem import Problem
from control_rcorp.numerics import stacks
from control_rcorp.numerics.rows import Rows, joined
from control_rcorp.support import arguments
from control_rcorp.support.display import radius_text
from control_rcorp.support.types import Array

GRID_SAFETY = 1.02  # on a margin, for the error of rough figures
AMPLE_DAMPING = 0.25  # the damping ratio at which a pole is a whole unit inside its bound
MOST_DELAY = 2**53  # samples; a float counts no further


class Margins(Figure):
    """The least disk margin over the controls, each with the other loops closed. More is better.

    A disk margin of φ allows a phase error of φ, a gain from tan(45° - φ/2) to tan(45° + φ/2), and
    the mixtures of both within a disk. So 35° allows gains from 0.52 to 1.92.

    Parameters
    ----------
    phase : float, optional
        The least margin in degrees, below 90. It replaces the default of 35.

    Attributes
    ----------
    limit, phase
        As given.

    See Also
    --------
    DelayMargin

    Notes
    -----
    Where cycles join over 800 states or 160 controls, it is the margin of each agent's own loop.

    Examples
    --------
    >>> network = rc.Network([rc.agent(0.9, 0.1, 1)], rc.Graph.chain(1), rc.Exosystem.constant())
    >>> regulator = rc.design(network, input_limit=5, subject_to=[rc.goals.Margins(65)])
    >>> rc.goals.Margins().evaluate(regulator) >= 65
    True
    """

    more_is_better = True
    claim_key = None
    give_way_price = 3

    def __init__(self, phase: float | None = None) -> None:
        super().__init__(phase)
        if self.limit is not None and not 0 < self.limit < 90:
            raise ModelError(
                f"Margins has a phase of {self.limit:g}. Give degrees between 0 and 90, such as "
                "45: no loop with an internal model has a disk margin of 90."
            )

    @property
    def phase(self) -> float | None:
        """The limit, in degrees."""
        return self.limit

    def value_in(self, performance: Performance) -> float:
        """Return the margin in degrees."""
        return performance.disk_margin

    def rows(self, model: LocalModel, level: float) -> Rows:
        """Keep |S - ½| under 1 / (2 tan(φ/2)) at each control, for its sensitivity S."""
        phase = np.radians(min(self.value_at(level), 179))
        controls = np.arange(model.interconnection.controls.sum())[:, None]
        sizes = frequency_peaks(model.frequency("u", "du").gains(controls, controls, shift=0.5))
        return sizes.over(
            0.5 / np.tan(phase / 2) / np.sqrt(GRID_SAFETY), phase / np.sin(phase)
        ).excess()

    def value_text(self, value: float, problem: Problem) -> str:
        """Write degrees."""
        return f"{value:.3g} deg"


def peak_rows(
    model: LocalModel, allowed: Array, units: Array, varied: Variation, radius: float = 1
) -> Rows:
    """Keep the H∞ norm of each agent on a cycle under what is `allowed`, as `peak_excess` does."""
    response = model.frequency("message", "heard", varied._replace(isolated=True), radius)
    on_cycle = np.isfinite(allowed)
    outputs = np.arange(len(model.interconnection.F)).reshape(len(allowed), -1)[on_cycle]
    gains = response.gains(outputs, outputs, units, np.diag(units))
    headroom = margins.peak_headroom(allowed[on_cycle, None])

    def scales_at_origin() -> Array:
        return margins.peak_scale(
            margins.in_units(response.between(outputs, outputs), units), headroom
        )

    scales = model.near.once(("peak", varied, radius, allowed.tobytes()), scales_at_origin)
    ratios = 1 + (gains.values**2 - 1 - headroom) / scales
    return frequency_peaks(gains.mapped(ratios, 2 * gains.values / scales)).excess()


def _large_cycle_rows(model: LocalModel, variation: Variation) -> list[Rows]:
    """Keep the H∞ norms that stand in for the poles of large cycles, if there are any."""
    origin = model.origin
    if not origin.partition.has_large_cycle:
        return []
    return [peak_rows(model, origin.partition.loop_peaks, origin.output_units, variation)]


def _stability_rows(model: LocalModel, variation: Variation) -> Rows:
    """Keep the loop stable under a variation."""
    damping = model.loop(variation).damping().times(1 / AMPLE_DAMPING)
    return joined([damping, *_large_cycle_rows(model, variation)])


class GainMargin(Figure):
    """A factor on every input, up or down to which the loop must be stable."""

    limit: float

    def __init__(self, factor: float) -> None:
        self._set(limit=factor, more_is_better=factor > 1)

    @property
    def title(self) -> str:
        """Its name in tables and errors."""
        return "Gain margin, up" if self.more_is_better else "Gain margin, down"

    @property
    def claim_key(self) -> str:
        """Its name in the claim of what was given up."""
        return "high_gain" if self.more_is_better else "low_gain"

    @property
    def _aim(self) -> float:
        return self.limit * GRID_SAFETY if self.more_is_better else self.limit / GRID_SAFETY

    def value_in(self, performance: Performance) -> float:
        """Return the factor at which stability ends."""
        return performance.margins.high if self.more_is_better else performance.margins.low

    def excess(self, performance: Performance, level: float) -> float:
        """In a search, go by the poles at that factor."""
        if not performance.rough:
            return super().excess(performance, level)
        poles = performance.instability(gain=self._aim) / AMPLE_DAMPING
        return max(poles, performance.peak_excess(gain=self._aim)) + self.limit_level - level

    def rows(self, model: LocalModel, level: float) -> Rows:
        """Keep the loop stable at that factor."""
        return _stability_rows(model, Variation(self._aim)).times(1, self.limit_level - level)

    def shortfall(self, performance: Performance) -> str:
        """Give both ends of the gain margin."""
        low, high, _ = performance.margins
        return f"its gain margin is {low:.4g} to {high:.4g}, and not {self.limit:g}"

    def as_cause(self, performance: Performance) -> str:
        """Name the margin."""
        return f"The gain margin of {self.limit:g} that it must have."


class DelayMargin(Duration):
    """The delay at every input up to which the network is stable. More is better.

    Parameters
    ----------
    limit : float, optional
        In the unit of dt. It is rounded up to whole samples, and replaces the default of one.

    Attributes
    ----------
    limit
        As given.

    See Also
    --------
    Margins

    Examples
    --------
    >>> network = rc.Network([rc.agent(0, 1, 1)], rc.Graph.chain(1), rc.Exosystem.constant(2))
    >>> rc.goals.DelayMargin().evaluate(rc.Regulator(network, [[0, 0.16]]))
    8.0
    """

    more_is_better = True
    claim_key = "delay"

    def __init__(self, limit: float | None = None) -> None:
        delay = None if limit is None else arguments.number(limit, "delay_margin")
        if delay is not None and delay < 0:
            raise ModelError(
                f"delay_margin is {delay:g}. Give a time from 0 up, in the unit of dt."
            )
        self._set(limit=delay)

    def for_problem(self, problem: Problem) -> Self:
        """Round the limit up to whole samples."""
        if self.limit is None:
            return self
        period = period_of(problem.dt)
        if self.limit / period > MOST_DELAY:
            raise ModelError(
                f"delay_margin is {self.limit:g}, which is more samples than can be counted. Check "
                "its unit against dt."
            )
        return self.changed(limit=int(whole_samples(self.limit, problem.dt)) * period)

    def samples(self, problem: Problem) -> int:
        """Return the limit in samples, or 0 without one."""
        return round((self.limit or 0) / period_of(problem.dt))

    def value_in(self, performance: Performance) -> float:
        """Return the margin, in whole samples."""
        return int(performance.margins.delay) * performance.period

    def excess(self, performance: Performance, level: float) -> float:
        """Compare the margin before it is rounded. In a search, large cycles go by H∞ norms."""
        samples = self.samples(performance.problem)
        rough = performance.rough
        if rough and samples == 1:
            found = performance.instability(delay=1) / AMPLE_DAMPING + self.limit_level
        else:
            found = self.level_of(max(performance.margins.delay, 1e-9) * performance.period)
            found += np.log(GRID_SAFETY) if rough else 0
        if rough and self.limit:
            for part in (0.5, 1):
                peak = performance.peak_excess(delay=GRID_SAFETY * samples, part=part)
                found = max(found, peak + self.limit_level)
        return found - level

    def rows(self, model: LocalModel, level: float) -> Rows:
        """Keep the characteristic loci away from the points that a delay would turn unstable.

        A lag θ puts a pole on the circle where an eigenvalue λ of the response from input errors
        to controls is -½ + j cot(θ/2) / 2. The lags up to the delay's make a ray, and λ must stay
        under a parabola around it. One sample is judged by its poles, which is far quicker.
        """
        interconnection = model.interconnection
        limit = self.samples(model.problem)
        samples = GRID_SAFETY * self.value_at(level) / model.origin.period
        if limit == 1 and level >= self.limit_level:
            return _stability_rows(model, Variation(delay=1))
        response = model.frequency("u", "du")
        lags = np.clip(response.angles * samples, 1e-9, np.pi)
        tips = 0.5 / np.tan(lags / 2)
        whole_line = response.angles * samples > np.pi

        def past_parabola(loci: Array) -> tuple[Array, Array]:
            sides = loci.real + 0.5
            scales = tips + 0.5
            values = np.where(whole_line, -2 * sides, (loci.imag - tips - 2 * sides**2) / scales)
            return values, np.where(whole_line, -2, (-1j - 4 * sides) / scales)

        cycles = np.zeros(interconnection.controls.sum())
        for k, component in enumerate(interconnection.components):
            cycles[interconnection.among(component.agents, "u")] = k
        loci = response.loci(cycles, past_parabola)
        by_level = (
            -lags / (4 * np.sin(lags / 2) ** 2 * (tips + 0.5)) * (1 + loci.values) * ~whole_line
        )
        rows = [frequency_peaks(loci.mapped(loci.values, 1, by_level))]
        if limit:
            for delay in {limit, (limit + 1) // 2}:
                rows += _large_cycle_rows(model, Variation(delay=delay))
        return joined(rows)

    def shortfall(self, performance: Performance) -> str:
        """Give the margin."""
        value, limit = self._value_and_limit(performance)
        return f"its delay margin is {value}, not {limit}"

    def as_cause(self, performance: Performance) -> str:
        """Name the delay."""
        samples = self.samples(performance.problem)
        remedy = "Lower delay_margin, or sample faster." if samples > 1 else "Sample faster."
        margin = performance.problem.duration(samples)
        return f"The delay margin of {margin} that it must have. {remedy}"


class AgentStability(Figure):
    """The spectral radius of each agent without its neighbours, as when all its links fail."""

    title = "Radius of an agent alone"
    claim_key = None
    needs_free_entries = True
    is_checked = False

    def value_in(self, performance: Performance) -> float:
        """Return the largest radius."""
        return max(float(stacks.radius(n["state+", "state"]).max()) for n in performance.loop.nodes)

    def rows(self, model: LocalModel, level: float) -> Rows:
        """Keep every pole damped."""
        return model.loop(Variation(isolated=True)).damping().times(1 / AMPLE_DAMPING)

    def binds(self, excess: float) -> bool:
        """Never report it as active, since at a high sample rate every radius is near 1."""
        return False

    def value_text(self, value: float, problem: Problem) -> str:
        """Write a radius."""
        return radius_text(value)
