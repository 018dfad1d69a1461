"""Reads the arguments of `Network.from_plant`."""

import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from control_rcorp.errors import ModelError, SizeError
from control_rcorp.model import systems
from control_rcorp.model.interaction import Interaction, Shares
from control_rcorp.model.plant import (
    DELAY_LABEL,
    EXO_LABEL,
    Plant,
    SignalNames,
    distinct_names,
    exo_places,
    labels,
)
from control_rcorp.model.systems import is_nonlinear
from control_rcorp.support import arguments
from control_rcorp.support.agents import AgentLookup
from control_rcorp.support.display import counted
from control_rcorp.support.types import Array

MOST_STATES = 3000  # of a shared plant, which is dense
DOMINANCE = 1.5  # the least ratio of a control's effect on its agent to that on any other


def read_shares(
    system: Any, names: Sequence[str | None], n0: int, states: object, controls: object
) -> Shares:
    """Return which of a plant's states and inputs belong to each agent."""
    count = len(names)
    lookup = AgentLookup(distinct_names(list(names))[0])
    state_names, inputs = signal_names(system, "plant")
    free = [k for k, name in enumerate(inputs) if not EXO_LABEL.fullmatch(name)]
    unlabelled = free
    if controls is None and len(free) == len(inputs) > n0 and len(free) % count:
        free = free if (len(free) - n0) % count else free[:-n0]  # the last ones may be v
    matches = enumerate(map(DELAY_LABEL.fullmatch, state_names))
    delayed = {k: int(match[1]) for k, match in matches if match}  # the control of each such state
    undelayed = [k for k in range(len(state_names)) if k not in delayed]
    shares = Shares(
        _places(states, "states", state_names, undelayed, lookup),
        _places(controls, "controls", inputs, free, lookup),
    )
    shares = _with_dead_time(shares, delayed)
    if missing := np.setdiff1d(range(len(state_names)), np.concatenate(shares.states)).tolist():
        raise ModelError(
            f"states leaves out state {missing[0]} ({state_names[missing[0]]:.60}). Give every "
            "state to an agent. Where it has no sensor for one, add_observers estimates it."
        )
    for i in (i for i, places in enumerate(shares.controls) if not places.size):
        raise ModelError(f"controls gives agent {i} none. Every agent needs at least one.")
    _require_unambiguous(system, inputs, shares, unlabelled, states, controls)
    return shares


def _require_unambiguous(
    system: Any,
    inputs: list[str],
    shares: Shares,
    unlabelled: list[int],
    states: object,
    controls: object,
) -> None:
    """Refuse an assumed order of states or controls that the plant's matrices do not confirm."""
    A, B, C, D = systems.matrices(system, "plant")
    count = len(shares.states)
    if len(C) % count or not len(C):
        return  # `split_plant` says so
    for i, rows in enumerate(np.split(C, count) if states is None else ()):
        if rows.any() and not rows[:, shares.states[i]].any():
            raise ModelError(
                f"The output of agent {i} shows none of the states that an equal, consecutive "
                "share would give it. Say which belong to whom, with states=[...]."
            )
    taken = np.concatenate(shares.controls)
    spare = np.setdiff1d(unlabelled, taken)
    owners = np.repeat(range(count), list(map(len, shares.controls)))

    def are_local(places: Array | list[int]) -> bool:
        return _are_local(A, B[:, places], C, D[:, places], owners)

    if controls is None and len(unlabelled) > len(C):
        stems = [re.sub(r"[\W\d_]+$", "", name) for name in inputs]
        is_alike = len(set(stems)) > 1 and {stems[k] for k in spare} & {stems[k] for k in taken}
        is_clear = not is_alike and are_local(taken)
    elif spare.size and (taken == unlabelled[: len(taken)]).all() and _is_counts(controls):
        is_clear = are_local(taken) or not are_local(unlabelled[-len(taken) :])
    else:
        return
    if not is_clear:
        raise ModelError(
            f"The plant has the inputs {inputs!s:.200}, and it is not clear which are the controls "
            "of which agent. List them by name or index, with controls=[[...], ...]. The other "
            "inputs are then the exosystem's state."
        )


def _is_counts(option: object) -> bool:
    entries = option.values() if isinstance(option, Mapping) else np.array(option, object).flat
    return np.array(option, object).ndim < 2 and all(isinstance(n, Integral) for n in entries)


def _are_local(A: Array, B: Array, C: Array, D: Array, owners: Array) -> bool:
    """Tell whether each control's first nonzero Markov parameter is largest at its own agent."""
    effects = np.abs(D)
    moved = B
    for _ in range(len(A) + 1):
        waiting = ~effects.any(axis=0)
        effects[:, waiting] = np.abs(C @ moved)[:, waiting]
        moved = A @ moved
        if effects.any(axis=0).all():
            break
    by_agent = effects.reshape(owners.max() + 1, -1, len(owners)).max(axis=1)
    is_owner = np.arange(len(by_agent))[:, None] == owners
    return bool(
        (by_agent[is_owner.nonzero()] > DOMINANCE * (by_agent * ~is_owner).max(axis=0)).all()
    )


def _with_dead_time(shares: Shares, delayed: Mapping[int, int]) -> Shares:
    """Give each state of a dead time that has no owner yet to the owner of its control."""
    taken = set(np.concatenate(shares.states).tolist())
    states = (
        np.array([*x, *(k for k, j in delayed.items() if j in u and k not in taken)], int)
        for x, u in zip(*shares, strict=True)
    )
    return shares._replace(states=tuple(states))


def signal_names(system: Any, owner: str) -> tuple[list[str], list[str]]:
    """Return the names of a whole plant's states and inputs, or refuse what cannot be shared."""
    if is_nonlinear(system):
        return list(system.state_labels), list(system.input_labels)
    if not (systems.is_system(system) and systems.has_states(system)):
        raise TypeError(
            f"{owner} must be one StateSpace, whose states can be shared out, not "
            f"{type(system).__name__}. For separate plants, use Network(agents, ...)."
        )
    n, m = np.shape(system.B)
    if n > MOST_STATES:
        raise SizeError(
            f"{owner} has {n:,} states, and the limit for a shared plant is {MOST_STATES:,}. "
            "Reduce its model, or split it where its parts do not act on each other."
        )
    if systems.is_scipy(system):
        return labels("x", n), labels("u", m)
    states = list(system.state_labels)
    inputs = list(system.input_labels)
    if len(states) != n or len(inputs) != m:
        raise ModelError(f"{owner} has signals with the same label. Give each its own.")
    return states, inputs


def places_of(system: Any, shares: Shares, owner: str, names: SignalNames) -> tuple[Array, Shares]:
    """Return where a whole plant has the outputs, and each agent's states and controls.

    Signals with the `names` of its model are matched. It may lack the inputs that are no controls.
    """
    inputs = signal_names(system, owner)[1]
    count = len(shares.states)
    n, p = (system.nstates, system.noutputs) if is_nonlinear(system) else system.C.shape[::-1]
    states, controls = map(np.concatenate, shares)
    if len(inputs) == len(controls):
        controls = np.sort(controls).searchsorted(controls)
    if n != len(states) or len(inputs) <= controls.max():
        raise ModelError(
            f"{owner} has {counted(n, 'state')} and {counted(len(inputs), 'input')}, which do "
            "not fit the network. Give it the signals of network.plant."
        )
    if p is not None and (p % count or not p):
        raise ModelError(
            f"{owner} has {counted(p, 'output')}, which {counted(count, 'agent')} cannot "
            "share equally. Keep only the regulated outputs, one agent's after another's."
        )
    outputs = np.arange(p or 0)
    if not systems.is_scipy(system) and set(names.controls or [""]) <= set(inputs):
        controls = np.array([inputs.index(name) for name in names.controls or ()])
    y, u, x = names.places_in(SignalNames.of(system, (outputs, controls, states)), owner)
    return outputs[y], Shares(
        _split_like(states[x], shares.states), _split_like(controls[u], shares.controls)
    )


def _split_like(places: Array, by_agent: Sequence[Array]) -> tuple[Array, ...]:
    return tuple(np.split(places, np.cumsum(list(map(len, by_agent)))[:-1]))


def split_plant(
    system: Any, shares: Shares, owner: str, names: SignalNames
) -> tuple[list[Plant], Interaction]:
    """Return a whole plant's blocks and the rest."""
    inputs = signal_names(system, owner)[1]
    A, B, C, D = systems.matrices(system, owner)
    outputs, shares = places_of(system, shares, owner, names)
    others = np.setdiff1d(range(len(inputs)), np.concatenate(shares.controls))
    if len(labelled := exo_places(inputs, owner)) == len(others):
        others = np.array(labelled, int)
    D = D[outputs]
    return shares.split(Plant(A, B, C[outputs], D, B[:, others], D[:, others]))


def _places(
    given: object, what: str, names: list[str], free: list[int], lookup: AgentLookup
) -> tuple[Array, ...]:
    """Read counts, which take consecutive `free` places, or lists of indices or names."""
    count = len(lookup.names)
    if given is None and len(free) % count:
        raise ModelError(
            f"The plant has {len(free)} {what}, which {counted(count, 'agent')} cannot share "
            f"equally. Say which belong to whom, with {what}=[...]."
        )
    if given is None or isinstance(given, Integral):
        given = [len(free) // count if given is None else given] * count
    entries = lookup.one_each(given, what)
    if all(isinstance(entry, Integral) for entry in entries):
        if what == "states" and 0 in entries and free:
            raise ModelError(
                f"{what} has a count of 0. If you mean indices, give each agent a list of them."
            )
        ends = np.cumsum(
            [min(arguments.integer(n, f"A count in {what}", 0), 2**31) for n in entries]
        )
        if ends[-1] > len(free):
            raise ModelError(f"{what} counts {ends[-1]} in all, but the plant has {len(free)}.")
        return tuple(np.split(np.array(free, int), ends)[:-1])

    def place(entry: object) -> int:
        if isinstance(entry, str):
            if entry not in names:
                raise ModelError(f"{what} names {entry!r:.60}, but the plant has {names!s:.150}.")
            return names.index(entry)
        k = arguments.integer(entry, f"An index in {what}", 0)
        if k >= len(names):
            raise ModelError(f"{what} has the index {k}, but they run from 0 to {len(names) - 1}.")
        return k

    lists: list[Any] = [[entry] if isinstance(entry, str) else entry for entry in entries]
    if not all(
        isinstance(listed, Iterable) and not isinstance(listed, Mapping) for listed in lists
    ):
        raise ModelError(
            f"{what} must give every agent a count, or every agent a list of indices or names."
        )
    places = tuple(np.array([place(entry) for entry in listed], int) for listed in lists)
    for k in np.flatnonzero(np.bincount(np.concatenate(places), minlength=1) > 1):
        raise ModelError(f"{what} has {names[k]:.60} twice. Give each to one agent.")
    return places
