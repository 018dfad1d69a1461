"""Validates the arguments of a Network against each other."""

from collections.abc import Iterable
from typing import Any

import control as ct

from control_rcorp.errors import ModelError
from control_rcorp.model import internal_models, timebase
from control_rcorp.model.exosystem import Exosystem
from control_rcorp.model.plant import (
    Plant,
)
from control_rcorp.support import arguments
from control_rcorp.support.display import counted
from control_rcorp.support.types import Array


def systems(agents: Any, count: int) -> list[Any]:
    """Return one system for each node of the graph."""
    if isinstance(agents, ct.InputOutputSystem):
        agents = [agents]
    if not isinstance(agents, Iterable):
        raise TypeError(f"agents must be a list of systems, not {type(agents).__name__}.")
    given = list(agents)
    if len(given) != count:
        raise ModelError(
            f"agents lists {counted(len(given), 'system')}, but the graph has "
            f"{counted(count, 'agent')}. Give one for each node; the leader is not a node."
        )
    return given


def discrete_timebase(owners: list[tuple[str, Any]]) -> timebase.Timebase:
    """Return the common time base of named things, which must all be discrete."""
    for owner, dt in owners:
        if dt == 0:
            timebase.require_discrete(dt, owner.capitalize())
    checked = [(owner, timebase.checked_timebase(dt, f"dt of {owner}")) for owner, dt in owners]
    return timebase.common_timebase(checked) or True


def disturbed(plant: Plant, E: Array, H: Array, owner: str) -> Plant:
    """Give E and H to a plant that has no exo inputs of its own."""
    if not plant.E.shape[1]:
        return plant._replace(E=E, H=H)
    if plant.E.shape[1] != E.shape[1]:
        raise ModelError(
            f"{owner} has {counted(plant.E.shape[1], 'exo input')}, but the exosystem has "
            f"{counted(E.shape[1], 'state')}. E needs a column for each; fill in zeros."
        )
    return plant


def references(F: Any, exosystem: Exosystem, p: int, count: int) -> tuple[Array, ...]:
    """Return each agent's F."""
    n0, entries = len(exosystem.A0), arguments.one_each(F, "F", count)
    common = exosystem._reference(p) if any(entry is None for entry in entries) else None
    result = []
    for i, entry in enumerate(entries):
        F_i = arguments.matrix(
            common if entry is None else entry,
            f"F[{i}], with a column for each entry of v,",
            columns=n0,
        )
        if len(F_i) not in (1, p):
            raise ModelError(f"F[{i}] has {len(F_i)} rows. Give one for each output ({p}).")
        result.append(F_i.repeat(p // len(F_i), axis=0))
    return tuple(result)


def models(option: Any, exosystem: Exosystem, p: int, count: int) -> tuple[Any, ...]:
    """Return each agent's internal model, and the modes of those that the user gave."""
    read: dict[int, Any] = {id(None): (internal_models.internal_model(exosystem, p), None)}
    pairs = arguments.per_agent(option, "internal_model", count)
    for i, pair in enumerate(pairs):
        if id(pair) not in read:
            name = f"internal_model of agent {i}"
            read[id(pair)] = internal_models.read_internal_model(pair, exosystem, p, name)
    return tuple(zip(*(read[id(pair)] for pair in pairs), strict=True))
