"""What a goal is. One class serves the search, the final check, the summary and the refusal.

The tuner compares values on a goal's `level`: a scale on which less is better, and on which 0.1 is
a change of about a tenth. A goal is met where its `excess` over its limit's level is at most 0.
"""

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from control_rcorp.claims.local_model import LocalModel
from control_rcorp.claims.performance import Performance
from control_rcorp.claims.scenarios import (
    NOMINAL,
    DesignScenario,
    Measured,
    Measurements,
    measurements_of,
)
from control_rcorp.errors import ModelError, UserGoalError
from control_rcorp.loop.interconnection import Interconnection
from control_rcorp.model.timebase import period_of
from control_rcorp.network.conditions import refuse, structure_failures
from control_rcorp.network.problem import Problem
from control_rcorp.numerics.rows import Rows
from control_rcorp.support import arguments
from control_rcorp.support.display import Table, Tabulated, one_number
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Array

TINY = 1e-100  # stands in for zero under a logarithm
DIFFERENCE = 0.01  # the step of a finite difference, in variables of unit size


class Goal(Tabulated):
    """The base of every goal. For one of your own, derive a class and write its `evaluate`.

    The tuner then finds its gradient by differences, with one call for each entry of the gains.

    Parameters
    ----------
    limit : float, optional
        The most that the value may be. It is needed under `subject_to`, and not under `minimize`.

    Attributes
    ----------
    limit : float or None
        As given.
    more_is_better : bool
        Set it to True in your class if the limit is the least that the value may be.

    See Also
    --------
    Custom : The same for a plain function.

    Examples
    --------
    >>> class LargestGain(rc.goals.Goal):
    ...     def evaluate(self, regulator):
    ...         return max(abs(K).max() for K in regulator.gains)
    >>> network = rc.Network([rc.agent(0.9, 0.1, 1)], rc.Graph.chain(1), rc.Exosystem.constant())
    >>> regulator = rc.design(network, input_limit=5, subject_to=[LargestGain(2)])
    >>> bool(LargestGain().evaluate(regulator) <= 2)
    True
    """

    limit: float | None = None
    more_is_better = False

    def __init__(self, limit: float | None = None) -> None:
        name = f"The limit of {type(self).__name__}"
        self._set(limit=None if limit is None else arguments.number(limit, name))

    def __setattr__(self, name: str, value: object) -> None:
        vars(self)[name] = value  # a user's class may keep what it likes

    def evaluate(self, regulator: Any) -> float:
        """Return the goal's value for any regulator, also one with your own gains.

        Parameters
        ----------
        regulator : Regulator
            With or without observers.

        Returns
        -------
        float
            The library's goals give the worst over the regulator's graphs, vertices and links.
        """
        raise ModelError(
            f"{self.title} has no evaluate(regulator). Write one that returns a float."
        )

    # What follows is between the goals and the tuner. It is not public, and may change.

    give_way_price = 20.0  # what a unit of excess costs where the goal is soft; see docs/tuning.md
    is_of_response = False  # whether it is a figure of the response from rest
    is_of_loads = False  # or of the response to a load
    is_of_messages = False  # whether the timing of the messages changes it
    needs_free_entries = False  # whether only the second stage has the freedom to break it
    is_checked = True  # by exact figures at the end; the certificate checks the others

    @property
    def title(self) -> str:
        """Its name in tables and errors."""
        return type(self).__name__

    @property
    def claim_key(self) -> str | None:
        """Its name in the claim of what was given up, or None if only the table says that."""
        return self.title

    def changed(self, **attributes: object) -> Self:
        """Return a copy with other attributes."""
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    def for_problem(self, problem: Problem) -> Self:
        """Return the goal with its arguments checked against a problem, and spread over it."""
        return self

    def require_fit(self, interconnection: Interconnection) -> None:
        """Refuse arguments that do not fit the agents' sensors."""

    def for_part(self, whole: Interconnection, agents: Array) -> Self | None:
        """Return the goal for some independent agents, if its worst value is that of some part."""
        return None

    def applies_in(self, scenario: DesignScenario) -> bool:
        """Tell whether a scenario can change the value. A user's goal sees only the regulator."""
        return scenario == NOMINAL

    def value_in(self, performance: Performance) -> float:
        """Return the value in one scenario."""
        return checked_value(self.title, self.evaluate, performance.regulator)

    def level_of(self, value: float) -> float:
        """Return the level of a value. A user's may have either sign, and any unit."""
        size = TINY if self.limit is None else abs(self.limit) / 10 or 1
        return float(np.arcsinh(value / size)) * (-1 if self.more_is_better else 1)

    @property
    def limit_level(self) -> float:
        """The level of its limit."""
        assert self.limit is not None
        return self.level_of(self.limit)

    def excess(self, performance: Performance, level: float) -> float:
        """Return how far a loop is from keeping to a level. Up to zero it does."""
        return self.excess_of(self.value_in(performance), level)

    def excess_of(self, value: float, level: float) -> float:
        """Return the same for a value, where nothing but the value counts."""
        return self.level_of(value) - level

    def binds(self, excess: float) -> bool:
        """Tell whether a limit that is kept is all but active."""
        return excess > -0.03

    def rows(self, model: LocalModel, level: float) -> Rows:
        """Return values with gradients, all of which are at most zero where `excess` is.

        Without a formula there is one row, and its gradient comes from differences.
        """

        def excess_at(point: LocalModel) -> float:
            performance = point.performance
            return np.nan if performance.stable is False else self.excess(performance, level)

        def gradients(_: Array) -> Array:
            steps = DIFFERENCE * np.eye(len(model.x))
            moved = np.array([excess_at(LocalModel(model.near, model.x + dx)) for dx in steps])
            return np.r_[np.where(np.isfinite(moved), moved - value, 0) / DIFFERENCE, -1][None]

        return Rows(np.array([value := excess_at(model)]), gradients)

    def value_text(self, value: float, problem: Problem) -> str:
        """Write a value or a limit."""
        return f"{value:.4g}"

    def shortfall(self, performance: Performance) -> str:
        """Say how a loop misses the limit."""
        value, limit = self._value_and_limit(performance)
        return (
            f"{self.title} is {value}, not {limit} at {'least' if self.more_is_better else 'most'}"
        )

    def _value_and_limit(self, performance: Performance) -> list[str]:
        figures = self.value_in(performance), self.limit or 0
        return [self.value_text(figure, performance.problem) for figure in figures]

    def as_cause(self, performance: Performance) -> str:
        """Name the goal as what stands in the way of another, with the remedy."""
        limit = self.value_text(self.limit or 0, performance.problem)
        return f"The limit of {limit} on {self.title}. Relax it."

    def require_reachable(self, performance: Performance) -> None:
        """Refuse a limit that no gain can keep, if any one stable loop shows that."""

    def __str__(self) -> str:
        return f"{self.title}({'' if self.limit is None else format(self.limit, 'g')})"

    def _table(self) -> Table:
        return Table(str(self))


class Figure(Goal):
    """A goal of the library's: a positive figure of each scenario, with a logarithmic level."""

    __setattr__ = Tabulated.__setattr__
    floor = 0.0  # added to a value that may reach zero
    unit = 1.0  # the value that has the level zero
    is_nominal = False  # whether it is judged on the nominal loop alone

    @guarded
    def evaluate(self, regulator: Measured) -> float:
        """Return the goal's value for any regulator, also one with your own gains.

        Parameters
        ----------
        regulator : Regulator
            With or without observers.

        Returns
        -------
        float
            The worst over its graphs, the vertices of its polytope, and early or lost messages.
        """
        measurements = self.measurements_for(regulator)
        refuse(structure_failures(problem := measurements.loop.problem))
        goal = self.for_problem(problem)
        scenarios = filter(self.applies_in, measurements.scenarios)
        values = [goal.value_in(measurements[scenario]) for scenario in scenarios]
        return float(np.min(values) if self.more_is_better else np.max(values))

    def measurements_for(self, regulator: Measured) -> Measurements:
        """Return the measurements that `evaluate` reads."""
        return measurements_of(regulator)

    def for_part(self, whole: Interconnection, agents: Array) -> Self | None:
        """Return the goal itself."""
        return self

    def applies_in(self, scenario: DesignScenario) -> bool:
        """Tell whether a scenario can change the value."""
        if self.is_nominal:
            return scenario == NOMINAL
        if scenario.lossy:
            return self.is_of_response
        return self.is_of_response or self.is_of_messages or scenario.delay is None

    def level_of(self, value: float) -> float:
        """Return the logarithm, or its negative where more is better."""
        level = float(np.log(np.maximum(value / self.unit + self.floor, TINY)))
        return -level if self.more_is_better else level

    def value_at(self, level: float) -> float:
        """Return the value that has a level."""
        return self.unit * (float(np.exp(-level if self.more_is_better else level)) - self.floor)


class Duration(Figure):
    """A figure that is a time, in the unit of dt."""

    def value_text(self, value: float, problem: Problem) -> str:
        """Write a time with its samples."""
        return problem.duration(value / period_of(problem.dt))


class Preference(Figure):
    """A second aim, with a small weight. It settles what the objective leaves open.

    To the optimiser it is a soft requirement that is always missed, by a share of its aim's level.
    """

    WEIGHT = 0.1
    OFFSET = 5
    aim: Goal
    limit = 1.0
    give_way_price = 1
    is_checked = False
    is_nominal = True

    def __init__(self, aim: Goal) -> None:
        self._set(aim=aim, is_of_loads=aim.is_of_loads)

    def for_part(self, whole: Interconnection, agents: Array) -> Self | None:
        """Keep that part of the aim."""
        part = self.aim.for_part(whole, agents)
        return None if part is None else self.changed(aim=part)

    def excess(self, performance: Performance, level: float) -> float:
        """Return the weighted level of the aim."""
        return self.OFFSET + self.WEIGHT * self.aim.excess(performance, 0)

    def rows(self, model: LocalModel, level: float) -> Rows:
        """Return the same, from an aim whose one row is its level."""
        return self.aim.rows(model, 0).times(self.WEIGHT, self.OFFSET)


class Custom(Goal):
    """A goal from a function of your own.

    Parameters
    ----------
    function : callable
        ``function(regulator)`` returns a finite float, of which less is better. The tuner calls it
        some hundreds or thousands of times, with stable regulators that have the trial's gains and
        observers, and no limits or certificate.
    limit : float, optional
        The most that the value may be.
    name : str, optional
        For summaries, errors and files. By default it is the function's.

    Attributes
    ----------
    function, limit, name
        As given. A file keeps only the name, the limit and the value.

    See Also
    --------
    Goal : The same as a class.

    Examples
    --------
    >>> network = rc.Network([rc.agent(0.9, 0.1, 1)], rc.Graph.chain(1), rc.Exosystem.constant())
    >>> noise = rc.goals.Custom(lambda r: rc.regulation_info(r).noise_gain[0][0], 2, name="noise")
    >>> noise.evaluate(rc.design(network, input_limit=5, subject_to=[noise])) <= 2
    True
    """

    function: Callable[[Any], float]
    name: str
    __setattr__ = Tabulated.__setattr__

    def __init__(
        self,
        function: Callable[[Any], float],
        limit: float | None = None,
        *,
        name: str | None = None,
    ) -> None:
        if not callable(function):
            raise TypeError(
                f"Custom needs a function of a regulator, not a {type(function).__name__}."
            )
        name = getattr(function, "__name__", "Custom") if name is None else name
        super().__init__(limit)
        self._set(function=function, name=arguments.instance(name, str, "name"))

    def evaluate(self, regulator: Any) -> float:
        """Return ``function(regulator)``.

        Parameters
        ----------
        regulator : Regulator
            Any regulator.

        Returns
        -------
        float
        """
        return checked_value(self.name, self.function, regulator)

    @property
    def title(self) -> str:
        """Its name in tables and errors."""
        return self.name


class SavedGoal(Custom):
    """What a file keeps of a user's goal. It cannot be measured again."""

    value: float

    def __init__(self, name: str, limit: float | None, value: float, more_is_better: bool) -> None:
        super().__init__(self.evaluate, limit, name=name)
        self._set(function=None, value=value, more_is_better=more_is_better)

    def evaluate(self, regulator: Any) -> float:
        """Refuse: the function is gone."""
        raise UserGoalError(
            f"The goal {self.name!r} comes from a file, which keeps only its name, limit and "
            "value. Build it again from its function."
        )

    def value_in(self, performance: Performance) -> float:
        """Return NaN for a summary, and refuse a search."""
        return self.evaluate(None) if performance.rough else np.nan

    def value_text(self, value: float, problem: Problem) -> str:
        """Write a limit, or the value that was saved in place of the unknown one."""
        return f"{self.value:.4g} when saved" if np.isnan(value) else f"{value:.4g}"


def argument_text(option: object) -> str:
    """Write an option that is one number for every agent and entry, and else dots."""
    number = one_number(option)
    return "..." if number is None else f"{number:g}"


def checked_value(name: str, function: Callable[[Any], object], regulator: object) -> float:
    """Return what a user's function gives, or name the goal that it failed in."""
    try:
        value = function(regulator)
    except UserGoalError:
        raise
    except Exception as error:
        raise UserGoalError(
            f"The goal {name!r} raised {error!r}. It must return a float for "
            "every stable regulator."
        ) from error
    try:
        return arguments.number(value, "its value")
    except ModelError:
        raise UserGoalError(
            f"The goal {name!r} returned {value!r:.60}. It must return one finite float for every "
            "stable regulator: give a large number for a poor one."
        ) from None
