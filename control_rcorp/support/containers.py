"""Tables from pandas and cell arrays from MATLAB, recognised without importing either."""

from typing import Any

import numpy as np

from control_rcorp.errors import ModelError


def is_cell(value: object) -> bool:
    """Tell whether this is a row or a column of arrays, as `scipy.io.loadmat` gives."""
    return (
        isinstance(value, np.ndarray)
        and value.dtype == object
        and value.size == max(value.shape, default=0)
        and any(isinstance(entry, np.ndarray) for entry in value.flat)
    )


def is_labelled(value: object) -> bool:
    """Tell whether this is a DataFrame or a Series."""
    return hasattr(value, "iloc") and hasattr(value, "index")


def labels_of(value: Any, axis: str = "index") -> list[str] | None:
    """Return the labels along an axis as text, since a CSV file keeps no types."""
    return (
        list(map(str, getattr(value, axis)))
        if is_labelled(value) and hasattr(value, axis)
        else None
    )


def is_counting(labels: list[str]) -> bool:
    """Tell whether these are the labels that pandas makes up."""
    return labels == list(map(str, range(len(labels))))


def order_for(labels: list[str] | None, wanted: list[str] | None, name: str) -> list[int] | None:
    """Return where each wanted label is, or None where the labels are of different things."""
    if labels is None or wanted is None or labels == wanted or len(labels) != len(wanted):
        return None
    places = {label: k for k, label in enumerate(labels)}
    if len(places) == len(labels) and set(places) == set(wanted):
        return [places[label] for label in wanted]
    if set(labels).isdisjoint(wanted) or is_counting(labels) or is_counting(wanted):
        return None
    odd = sorted(set(labels) ^ set(wanted))[:5] or "the repeated ones"
    raise ModelError(
        f"The labels of {name} match only in part; see {odd}. Mend them, or pass .to_numpy() to "
        "go by position."
    )


def aligned(table: Any, name: str) -> Any:
    """Return a square table with its columns in the order of its rows."""
    order = order_for(
        labels_of(table, "columns"), labels_of(table), f"the rows and columns of {name}"
    )
    return table if order is None else table.iloc[:, order]
