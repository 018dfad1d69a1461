"""Arguments that pick an agent, by index or by name, or hold something for each."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from control_rcorp.errors import ModelError
from control_rcorp.support import arguments
from control_rcorp.support.containers import is_cell, is_counting, is_labelled, labels_of, order_for
from control_rcorp.support.display import listed
from control_rcorp.support.types import Value


def read_each(read: Callable[..., Value], *columns: Sequence[object]) -> list[Value]:
    """Return `read(i, ...)` of each agent's entries. Agents with the same objects share one."""
    found: dict[tuple[int, ...], Value] = {}
    results = []
    for i, key in enumerate(zip(*(map(id, column) for column in columns), strict=True)):
        if key not in found:
            found[key] = read(i, *(column[i] for column in columns))
        results.append(found[key])
    return results


class AgentLookup:
    """The agents' names, in order."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = list(names)
        self._places: dict[str, int | None] = {}
        for i, name in enumerate(names):
            self._places[name] = None if name in self._places else i

    def index(self, value: object, name: str = "The agent") -> int:
        """Return the index of an agent that is given by its index or its name."""
        count = len(self.names)
        if isinstance(value, str):
            place = self._places.get(value, self._places.get(value.replace(".", "_")))
            stem, _, number = value.rpartition("_")
            if place is None and str(self._places.get(stem)) == number:
                place = self._places[stem]  # version 0.3 numbered more names than the repeats
            if place is None:
                known = listed(self.names, 6)
                raise ModelError(
                    f"{name} is {value!r:.60}, which is not the name of exactly one agent. Give "
                    f"an index from 0 to {count - 1}, or one of network.names: {known}."
                )
            return place
        index = arguments.integer(value, name, 0)
        if index >= count:
            raise ModelError(
                f"{name} is {index}, but the agents are counted from 0 to {count - 1}."
            )
        return index

    def per_agent(self, option: Any, name: str) -> list[object]:
        """Spread one value, or a mapping from agent to value. Missing agents get None."""
        count = len(self.names)
        named = (labels := labels_of(option)) and sorted(labels) == sorted(self.names)
        if named or (is_cell(option) and option.size == count):
            return self.one_each(option, name)
        if not isinstance(option, Mapping):
            return [option] * count
        given = {self.index(key, f"A key of {name}"): value for key, value in option.items()}
        if len(given) < len(option):
            raise ModelError(f"{name} has two keys for one agent. Keep its name or its index.")
        return [given.get(index) for index in range(count)]

    def one_each(self, values: Any, name: str) -> list[object]:
        """Return a list with an entry per agent, from a list, a table or a mapping."""
        count = len(self.names)
        if values is None or isinstance(values, Mapping):
            return self.per_agent(values, name)
        if is_labelled(values):
            values = self._rows(values, name)
        elif is_cell(values):
            values = [entry if np.size(entry) else None for entry in values.flat]
        elif isinstance(values, np.ndarray) and values.shape == (1, count):
            values = np.asarray(values)[0]
        scalar = isinstance(values, np.ndarray) and not values.ndim
        if not isinstance(values, Iterable) or isinstance(values, str) or scalar:
            raise ModelError(
                f"{name} must be a list with one entry for each of the {count} agents."
            )
        entries = list(values)
        if len(entries) != count:
            raise ModelError(
                f"{name} has {len(entries)} entries, but it needs one for each of the {count} "
                "agents."
            )
        return entries

    def _rows(self, table: Any, name: str) -> object:
        """Return a table's rows, in the order of the agents if their labels say which is whose."""
        labels = labels_of(table) or []
        values = table.to_numpy()
        if set(labels).isdisjoint(self.names) and sorted(
            labels_of(table, "columns") or []
        ) == sorted(self.names):
            return self._rows(table.T, name)
        numbers = list(map(str, range(len(self.names))))
        wanted = numbers if set(labels) == set(numbers) != set(self.names) else self.names
        order = None if is_counting(labels) else order_for(labels, wanted, f"{name} and the agents")
        return values if order is None else values[order]
