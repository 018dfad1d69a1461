"""The goals of `minimize` and `subject_to` in a file."""

from collections.abc import Callable
from numbers import Real
from typing import Any

from control_rcorp.export.entries import JsonValue, plain_numbers
from control_rcorp.goals import (
    ControlNoise,
    DelayMargin,
    Goal,
    InputLimit,
    LoadError,
    Margins,
    Overshoot,
    SettlingTime,
    StringGain,
    SyncError,
)
from control_rcorp.goals.goal import SavedGoal, checked_value
from control_rcorp.loop.closed_loop import loop_of
from control_rcorp.network.problem import Problem
from control_rcorp.regulator import Regulator
from control_rcorp.support import arguments

# The goals that are made from their limit alone.
PLAIN: dict[str, Callable[[float | None], Goal]] = {
    kind.__name__: kind for kind in (Overshoot, Margins, DelayMargin, SyncError, StringGain)
}


def goal_record(goal: Goal, regulator: Regulator) -> dict[str, object]:
    """Return what makes one of the library's goals again, and the figures of a user's own."""
    problem = loop_of(regulator).problem
    record: dict[str, object] = {"kind": type(goal).__name__, "limit": goal.limit}
    if type(goal) in PLAIN.values():
        return record
    if type(goal) is SettlingTime:
        return record | {"tolerance": goal.tolerance, "initial_state": goal.initial_state}
    if type(goal) is InputLimit:
        lower, upper = goal.for_problem(problem).ranges
        return {"kind": "InputLimit", "upper": upper, "lower": lower}
    if type(goal) is LoadError:
        load = _by_agent(problem, goal.load, "load")
        at = _by_agent(problem, goal.at, "at")
        return record | {"load": load, "measure": goal.measure, "at": at}
    if type(goal) is ControlNoise:
        if not isinstance(goal.limit, float | None):
            record["limit"] = goal.limits_by_agent(problem)
        return record | {"sensor_noise": _by_agent(problem, goal.sensor_noise, "sensor_noise")}
    if isinstance(goal, SavedGoal):
        value = goal.value
    else:
        value = checked_value(goal.title, goal.evaluate, regulator)
    return {
        "kind": "Custom",
        "name": goal.title,
        "limit": plain_numbers(goal.limit),
        "value": value,
        "more_is_better": bool(goal.more_is_better),
    }


def _by_agent(problem: Problem, option: object, name: str) -> object:
    """Return one number for all, or a list with each agent's vector or None."""
    if option is None or isinstance(option, Real):
        return option and float(option)
    given = problem.lookup.per_agent(option, name)
    return [None if X is None else arguments.vector(X, name) for X in given]


def _option(entry: JsonValue, agents: int) -> Any:
    """Read what `_by_agent` wrote."""
    if not isinstance(entry.value, list):
        return _limit(entry)
    return {i: X.numbers() for i, X in enumerate(entry.items(agents)) if X}


def goal_from(entry: JsonValue, agents: int) -> Goal:
    """Build a goal, through the same checks as a user's arguments."""
    with entry.blamed():
        return _goal(entry, agents)


def _goal(entry: JsonValue, agents: int) -> Goal:
    kind = entry.of_type(dict).get("kind")
    if kind == "InputLimit":
        _, *sides = entry.fields("kind upper lower")
        return InputLimit(*({i: X.numbers() for i, X in enumerate(s.items(agents))} for s in sides))
    if kind == "Custom":
        _, name, limit, value, more = entry.fields("kind name limit value more_is_better")
        return SavedGoal(name.of_type(str), _limit(limit), value.number(), more.of_type(bool))
    if kind == "SettlingTime":
        _, limit, *arrays = entry.fields("kind limit tolerance initial_state")
        band, state = (X.array(None) if X else None for X in arrays)
        return SettlingTime(_limit(limit), tolerance=band, initial_state=state)
    if kind == "LoadError":
        _, limit, load, measure, at = entry.fields("kind limit load measure at")
        return LoadError(
            _limit(limit),
            load=_option(load, agents),
            measure=measure.of_type(str),
            at=_option(at, agents),
        )
    if kind == "ControlNoise":
        _, limit, noise = entry.fields("kind limit sensor_noise")
        return ControlNoise(_option(limit, agents), sensor_noise=_option(noise, agents))
    if not isinstance(kind, str) or kind not in PLAIN:
        raise entry.fault('a goal, whose "kind" is the name of a class in rc.goals')
    _, limit = entry.fields("kind limit")
    return PLAIN[kind](_limit(limit))


def _limit(entry: JsonValue) -> float | None:
    return entry.number() if entry else None
