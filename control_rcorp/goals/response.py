"""Goals on the response from rest: its settling time, its overshoot, its controls, its spread."""

from __future__ import annotations  # keeps ArrayLike short in help()

import copy
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from control_rcorp.claims.free_response import most_samples
from control_rcorp.claims.local_model import LocalModel
from control_rcorp.claims.performance import Performance
from control_rcorp.claims.scenarios import (
    Measured,
    Measurements,
    measurements_of,
)
from control_rcorp.claims.simulated import sides_of
from control_rcorp.claims.step_response import ACCURACY, BAND, Tolerance, extremes, overshoot_sides
from control_rcorp.errors import InfeasibleError, ModelError
from control_rcorp.goals.goal import Duration, Figure
from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.loop.interconnection import Interconnection
from control_rcorp.model.timebase import period_of
from control_rcorp.network.limits import Limits, read_limits
from control_rcorp.network.problem import Problem
from control_rcorp.numerics.rows import Rows, joined
from control_rcorp.support import arguments
from control_rcorp.support.display import one_number
from control_rcorp.support.types import Array, PerAgent

# Before the settling time t, an error may pass its band by exp(STEEPNESS (1 - k/t)) at sample k.
STEEPNESS = 10
# In that exponent, over which that envelope levels off. At a kink, t would have no slope.
ROUNDING = 0.5
GAIN_ERRORS = (0.9, 1.1)  # factors on every input, as a slightly wrong model has them


class SettlingTime(Duration):
    """The time after which every error stays within 2% of the largest that its output showed.

    Parameters
    ----------
    limit : float, optional
        In the unit of dt. It is rounded down to whole samples.
    tolerance : float or array_like, optional
        A band in the outputs' units, in place of the 2%: one for all, or one for each output.
    initial_state : array_like, optional
        The plants' states at the start, one agent after another. In a design it replaces the start
        from rest for every goal on the response.

    Attributes
    ----------
    limit, tolerance, initial_state
        As given.

    See Also
    --------
    Overshoot, InputLimit

    Examples
    --------
    >>> network = rc.Network([rc.agent(0, 1, 1)], rc.Graph.chain(1), rc.Exosystem.constant(2))
    >>> regulator = rc.Regulator(network, [[0, 0.16]])
    >>> [rc.goals.SettlingTime(tolerance=band).evaluate(regulator) for band in (None, 0.5)]
    [19.0, 8.0]
    """

    tolerance: Tolerance
    initial_state: Array | None
    is_of_response = True
    claim_key = "settling"
    noun = "settling time"

    def __init__(
        self,
        limit: float | None = None,
        *,
        tolerance: ArrayLike | None = None,
        initial_state: ArrayLike | None = None,
    ) -> None:
        time = None if limit is None else arguments.number(limit, "settling_time")
        if time is not None and time <= 0:
            raise ModelError(f"settling_time is {time:g}. Give a positive time, in the unit of dt.")
        bands = None if tolerance is None else arguments.vector(tolerance, "tolerance")
        if bands is not None and not (bands.size and bands.min() > 0):
            raise ModelError(f"tolerance is {bands}. Give a positive band, in the outputs' units.")
        state = None if initial_state is None else arguments.vector(initial_state, "initial_state")
        self._set(limit=time, initial_state=state)
        self._set(tolerance=None if bands is None else tuple(bands.tolist()))

    def for_problem(self, problem: Problem) -> Self:
        """Check the sizes, and round the limit."""
        if self.tolerance and len(self.tolerance) not in (1, problem.p):
            raise ModelError(
                f"tolerance has {len(self.tolerance)} entries. Give one number, or one for each "
                f"output of an agent ({problem.p})."
            )
        if self.initial_state is not None:
            order = sum(len(plant.A) for plant in problem.plants)
            arguments.vector(self.initial_state, "initial_state, of all the plants,", order)
        period = period_of(problem.dt)
        return self.changed(
            limit=self.limit and np.floor(self.limit / period * (1 + 1e-9)) * period
        )

    def measurements_for(self, regulator: Measured) -> Measurements:
        """Return the regulator's measurements, from this goal's own start if it has one."""
        given = measurements_of(regulator)
        if self.initial_state is None:
            return given
        return Measurements(given.loop, given.setup._replace(initial_state=self.initial_state))

    def value_in(self, performance: Performance) -> float:
        """Return the time. A rough one is a little longer, and continuous in the gains."""
        start = performance.response(self.tolerance)
        samples = start.soft_samples if performance.rough else start.samples
        return samples * performance.period

    def rows(self, model: LocalModel, level: float, gain: float = 1) -> Rows:
        """Keep each error in its band from the settling time on.

        Where that time is a variable, an envelope that falls to the band gives it a slope.
        """
        errors = model.signal("error", gain)
        samples = np.arange(model.near.horizon)
        shares = samples * model.origin.period / self.value_at(level)
        if self.limit is None:
            ahead = np.maximum(1 - shares, 0)
            steepness = STEEPNESS * model.near.sharpness
            slopes = np.minimum(ahead * steepness / ROUNDING, 1)
            envelope = np.exp(slopes * (steepness * ahead - slopes * ROUNDING / 2))
            ratios = errors.over(envelope, steepness * slopes * shares)
        else:
            ratios = errors.times((samples + 1) / samples.clip(1) * shares > 1 + 1e-9)
        peaks = ratios.peaks(model.near.edges, both_signs=True)
        if self.tolerance is None:
            peaks = model.over_largest(peaks, gain)
        ratios = peaks.times(1 / model.bands(self.tolerance, gain))
        if self.limit is None:
            # Under a steep envelope, a row that looks far off can pass zero in one step. So those
            # rows are flattened to the slope of an error that decays as an exponential.
            early = model.near.edges < model.near.samples
            power = -np.log(BAND) / steepness
            sizes = ratios.values.clip(1e-9)
            flattened = sizes**power
            slopes = power * sizes ** (power - 1)
            ratios = ratios.mapped(
                np.where(early, flattened, ratios.values), np.where(early, slopes, 1)
            )
        return ratios.excess()

    def shortfall(self, performance: Performance) -> str:
        """Say when it settles."""
        if np.isnan(time := self.value_in(performance)):
            return "it was not seen to settle"
        text = self.value_text(time, performance.problem)
        return f"it settles in {text}, which is past settling_time"


class GainSensitivity(SettlingTime):
    """The settling time with the true input gain a little off. It may be a little longer."""

    unit = 1.15  # so its level is that of the nominal settling time that allows it
    AIM = 1.07  # in the search, since the nominal time ends a few percent under its level
    title, claim_key = "SettlingTime at gains 0.9, 1.1", None  # type: ignore[assignment]
    give_way_price = 0.25
    needs_free_entries = True
    is_checked = False
    is_nominal = True

    def value_in(self, performance: Performance) -> float:
        """Return the longer time."""
        loop = performance.loop
        setup = performance.setup._replace(clipping=None)
        interconnections = map(loop.interconnection.with_input_gain, GAIN_ERRORS)
        varied = (
            Performance(ClosedLoop(interconnection, loop.stacked_gains), setup)
            for interconnection in interconnections
        )
        return float(np.max([SettlingTime.value_in(self, other) for other in varied]))

    def rows(self, model: LocalModel, level: float, gain: float = 1) -> Rows:
        """Return the rows of the settling time at both gains."""
        level += np.log(self.AIM / self.unit)
        return joined([SettlingTime.rows(self, model, level, factor) for factor in GAIN_ERRORS])


class Decay(Figure):
    """The time constant of the slowest mode, which the response may barely show.

    Its excess grows ever more slowly with the miss, since a plant may have a slow mode that no
    gain can move, or only at a great cost in settling time.
    """

    unit = 1 / 0.7  # the mode should decay by exp(-0.7) in the settling time of the same level
    lasting_slope = 0.1  # of the excess in the log of the time constant, however long that is
    title = "Slowest time constant"
    claim_key = None
    give_way_price = 0.5
    is_checked = False

    def value_in(self, performance: Performance) -> float:
        """Return the time constant."""
        rate = -np.log(np.maximum(performance.radius, 1e-300))
        return float(performance.period / rate) if rate > 0 else np.inf

    def value_text(self, value: float, problem: Problem) -> str:
        """Write the time."""
        return problem.time_text(value)

    def _excess(self, share: Array) -> Array:
        """Return the excess, given the share of the wanted decay that is reached."""
        return np.asarray(1 - share - self.lasting_slope * np.log(share))

    def excess_of(self, value: float, level: float) -> float:
        """Compare the time constant with the one that the level allows."""
        return float(self._excess(np.divide(self.value_at(level), value)))

    def rows(self, model: LocalModel, level: float) -> Rows:
        """Return the same from the smooth spectral radius."""
        samples = self.value_at(level) / model.origin.period
        radius = model.log_radius(-1 / samples, self)
        share = np.clip(-samples * radius.values, 1e-9, 1e9)
        slope = -1 - self.lasting_slope / share
        return radius.mapped(self._excess(share), -samples * slope, share * slope)


class Overshoot(Figure):
    """How far an output passes its step, as a share of that step: 0.2 is 20%.

    Where the step comes with a ramp or a sine, it is how far an error swings past zero, as a share
    of its output's largest error.

    Parameters
    ----------
    limit : float, optional
        It replaces the default of 0.2. A limit under 0.0001, the accuracy, counts as that.

    Attributes
    ----------
    limit
        As given.

    See Also
    --------
    SettlingTime

    Examples
    --------
    >>> network = rc.Network([rc.agent(0.9, 0.1, 1)], rc.Graph.chain(1), rc.Exosystem.constant())
    >>> regulator = rc.design(network, input_limit=3, subject_to=[rc.goals.Overshoot(0.005)])
    >>> rc.goals.Overshoot().evaluate(regulator) <= 0.005
    True
    """

    is_of_response = True
    claim_key = "overshoot"
    floor = 0.005
    give_way_price = 10

    def __init__(self, limit: float | None = None) -> None:
        super().__init__(limit)
        if self.limit is not None and self.limit < 0:
            raise ModelError(f"Overshoot is {self.limit:g}. Give a share from 0 up: 0.2 is 20%.")

    def for_problem(self, problem: Problem) -> Self:
        """Raise a limit that is too low to be measured."""
        return self if self.limit is None else self.changed(limit=max(self.limit, ACCURACY))

    def value_in(self, performance: Performance) -> float:
        """Return the share."""
        return performance.start.overshoot

    def rows(self, model: LocalModel, level: float) -> Rows:
        """Bound each error on the side that it swings over to."""
        errors = model.signal("error")
        is_step = model.interconnection.is_step
        by_agent = errors.values.reshape(-1, model.problem.p, model.near.horizon)
        sides, steps = overshoot_sides(by_agent[..., 0], extremes(by_agent), is_step)
        sides = sides.reshape(-1, 1) * np.isfinite(model.bands(None))
        beyond = errors.times(-sides).peaks(model.near.edges)
        if is_step:
            beyond = beyond.times(1 / np.tile(steps, len(by_agent))[:, None])
        else:
            beyond = model.over_largest(beyond)
        return beyond.times(1, self.floor).over(np.exp(level)).excess()

    def value_text(self, value: float, problem: Problem) -> str:
        """Write a percentage."""
        return f"{100 * round(value, 4):.3g}%"

    def shortfall(self, performance: Performance) -> str:
        """Say how far it overshoots."""
        value, limit = self._value_and_limit(performance)
        return f"a step overshoots by {value}, not {limit} at most"


class InputLimit(Figure):
    """The largest share of its limit that any control takes during the response.

    Under `subject_to` that share must stay within 1, and the result carries the limits, as if from
    `add_limits`.

    Parameters
    ----------
    upper : float, array_like or mapping
        One number, one for each control, or either by agent. Infinity is no limit, nor has an agent
        that a mapping leaves out.
    lower : float, array_like or mapping, optional
        Likewise. By default it is ``-upper``. A heater has ``InputLimit(100, 0)``. A control that
        crosses a limit of zero has a share of 1, plus how far it crosses over its largest size.

    Attributes
    ----------
    upper, lower
        As given.

    See Also
    --------
    SettlingTime

    Examples
    --------
    >>> network = rc.Network([rc.agent(0, 1, 1)], rc.Graph.chain(1), rc.Exosystem.constant(2))
    >>> round(rc.goals.InputLimit(5, 0).evaluate(rc.Regulator(network, [[0, 0.16]])), 3)
    0.4
    """

    upper: PerAgent[ArrayLike]
    lower: PerAgent[ArrayLike]
    ranges: Limits  # once it is spread over a problem
    sides: Array  # the same as the most of u and of -u, in two rows
    is_of_response = True
    claim_key = "limit"

    def __init__(self, upper: PerAgent[ArrayLike], lower: PerAgent[ArrayLike] = None) -> None:
        self._set(limit=1.0, upper=copy.deepcopy(upper), lower=copy.deepcopy(lower))

    def for_problem(self, problem: Problem) -> Self:
        """Give each control its range."""
        ranges = read_limits(problem, self.upper, self.lower).if_finite()
        if ranges is None:
            raise ModelError("InputLimit bounds no control. Give a finite size, or leave it out.")
        sides = sides_of(ranges)
        if sides.min() < 0:
            raise ModelError(
                "The range of InputLimit leaves out zero, from which the controls start. Give it "
                "as changes from the operating point, so that lower <= 0 <= upper."
            )
        return self.changed(ranges=ranges, sides=sides)

    def for_part(self, whole: Interconnection, agents: Array) -> Self:
        """Keep the ranges of these agents."""
        return self.changed(
            sides=self.sides[:, whole.among(agents, "u")], ranges=None, upper=None, lower=None
        )

    @property
    def sizes(self) -> Array:
        """The range that each control has: its nearer limit, unless that is zero."""
        return np.where(self.sides > 0, self.sides, self.sides.max(axis=0)).min(axis=0)

    def shares(self, input_extremes: Array) -> Array:
        """Return the share that each side of each control takes."""
        crossing = input_extremes / np.maximum(input_extremes.max(axis=0), 1e-300)
        crossing = np.where(crossing <= 1e-9, 0, 1 + crossing)
        return np.where(self.sides > 0, input_extremes / self.sides, crossing)

    def value_in(self, performance: Performance) -> float:
        """Return the largest share, before any clipping."""
        peaks = performance.demand().input_extremes
        return float(self.shares(peaks).max() if np.isfinite(peaks).all() else peaks.max())

    def rows(self, model: LocalModel, level: float) -> Rows:
        """Bound both sides of each control."""
        controls = model.signal("u")
        edges = model.near.edges
        if model.origin.demand().inputs_grow:
            controls = controls.times(np.arange(model.near.horizon) <= model.near.samples)
        scales = np.where(self.sides > 0, 1 / self.sides, 0)[..., None]
        rows = [controls.peaks(edges, both_signs=True).times(scales).over(np.exp(level)).excess()]
        if (self.sides == 0).any():
            # Against its size so far, a control that has only begun to move is well inside.
            sizes = np.maximum.accumulate(np.abs(controls.values), axis=1)
            signs = ((self.sides[0] == 0) * 1.0 - (self.sides[1] == 0))[:, None]
            moved = (sizes > 1e-9 * sizes[:, -1:]) & (signs != 0)
            rows.append(controls.times(np.where(moved, signs / sizes, 0), moved - 1.0).peaks(edges))
        return joined(rows)

    def usage(self, performance: Performance) -> Array:
        """Return the share of its limit that each control takes."""
        return np.asarray(self.shares(performance.demand().input_extremes).max(axis=0))

    def _busiest(self, interconnection: Interconnection, input_extremes: Array) -> str:
        side, k = np.unravel_index(np.argmax(self.shares(input_extremes)), self.sides.shape)
        size, limit = ((1 - 2 * side) * X[side, k] + 0.0 for X in (input_extremes, self.sides))
        control = interconnection.control_name(int(k))
        return f"{control} reaches {size:.3g}, and its limit is {limit:.3g}"

    def value_text(self, value: float, problem: Problem) -> str:
        """Write a share of the limit."""
        return f"{value:.1%}"

    def shortfall(self, performance: Performance) -> str:
        """Name the control that takes the largest share."""
        return self._busiest(performance.interconnection, performance.demand().input_extremes)

    def as_cause(self, performance: Performance) -> str:
        """Name the actuator."""
        remedy = "Raise input_limit, or take a smaller step"
        return f"An actuator: {self.shortfall(performance)}. {remedy}."

    def require_reachable(self, performance: Performance) -> None:
        """Refuse limits that cannot hold the steady state. Only spare controls change that."""
        start = performance.demand()
        interconnection = performance.interconnection
        steady = start.steady_extremes * (start.steady_extremes > 1e-9 * start.peak_inputs)
        square = (interconnection.controls == performance.problem.p).all()
        if square and not start.inputs_grow and (steady > self.sides).any():
            raise InfeasibleError(
                "No gain has a settling time within input_limit, because of an actuator: just to "
                f"follow the leader, {self._busiest(interconnection, steady)}. Raise the limit, or "
                "ask for a smaller change."
            )

    def __str__(self) -> str:
        upper, lower = map(one_number, (self.upper, self.lower))
        if upper is None or (lower is None and self.lower is not None):
            return "InputLimit(...)"
        return f"InputLimit({upper:g}{'' if lower in (None, -upper) else f', {lower:g}'})"


class SyncError(Figure):
    """The largest difference between two agents' errors during the response.

    The quickest gains can be very unlike each other. This keeps the agents together on their way.

    Parameters
    ----------
    limit : float, optional
        In the outputs' units.

    Attributes
    ----------
    limit
        As given.

    See Also
    --------
    SettlingTime

    Examples
    --------
    >>> network = rc.Network([rc.agent(0, 1, 1)] * 2, rc.Graph.chain(2), rc.Exosystem.constant())
    >>> round(rc.goals.SyncError().evaluate(rc.Regulator(network, [[0, 0.16]] * 2)), 2)
    0.51
    """

    is_of_response = True

    def __init__(self, limit: float | None = None) -> None:
        super().__init__(limit)
        if self.limit is not None and self.limit <= 0:
            raise ModelError(
                f"SyncError is {self.limit:g}. Give a positive size, in the outputs' units."
            )

    def for_part(self, whole: Interconnection, agents: Array) -> None:
        """Return None, since the two agents may be in different parts."""

    def value_in(self, performance: Performance) -> float:
        """Return the difference."""
        return performance.start.sync_error

    def rows(self, model: LocalModel, level: float) -> Rows:
        """Bound how far each agent is above the lowest, and below the highest."""
        errors = model.signal("error")
        rows = []
        places = np.arange(errors.values.size).reshape(len(model.problem), -1)
        by_agent = errors.values.reshape(places.shape)
        for sign, ends in ((1, by_agent.argmin(axis=0)), (-1, by_agent.argmax(axis=0))):
            others = np.tile(places[ends, places[0]], len(places)).reshape(errors.values.shape)
            differences = errors.plus(errors.take(others).times(-1)).times(sign)
            rows.append(differences.peaks(model.near.edges))
        return joined(rows).over(self.value_at(level)).excess()


def longest_response(interconnection: Interconnection) -> int:
    """Return the samples that a search may simulate. Only a dense response can be thinned out."""
    return most_samples(interconnection) // (2 if interconnection.dense else 5)
