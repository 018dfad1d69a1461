"""Argument checks. Every function returns a fresh, clean value or names the fault."""

import math
import numbers
from typing import SupportsComplex, SupportsFloat, TypeGuard, TypeVar, cast

import numpy as np
import scipy.sparse as sp

from control_rcorp.errors import ModelError
from control_rcorp.support.containers import aligned, is_cell
from control_rcorp.support.types import Array, Sparse

Kind = TypeVar("Kind")

LARGEST_ENTRY = 1e100  # products of a few entries must not overflow


def instance(value: object, kind: type[Kind], name: str) -> Kind:
    """Return `value` if it is a `kind`."""
    if not isinstance(value, kind):
        wanted, given = (f"{k.__module__.split('.')[0]}.{k.__name__}" for k in (kind, type(value)))
        is_networkx = given.startswith("networkx") and name == "graph"
        hint = " Use Graph.from_networkx(G, leader)." if is_networkx else ""
        raise TypeError(f"{name} must be a {wanted}, not a {given}.{hint}".replace("builtins.", ""))
    return value


def instances(values: object, kind: type[Kind], name: str) -> tuple[Kind, ...]:
    """Return a list of `kind`s as a tuple."""
    if not isinstance(values, list | tuple):
        raise TypeError(f"{name} must be a list, not a {type(values).__name__}.")
    return tuple(instance(value, kind, f"Each of {name}") for value in values)


def complex_array(value: object, name: str) -> Array:
    """Return a finite numeric copy of anything array-like."""
    if np.ma.is_masked(value):
        raise ModelError(f"{name} has masked entries. Fill them in.")
    try:
        array = np.array(cast(Sparse, value).toarray() if sp.issparse(value) else value)
        if is_cell(array) and array.size == 1:
            array = np.array(array.item())
        if array.dtype == object and all(map(_is_scalar, array.flat)):
            array = array.astype(complex)
    except (ValueError, TypeError, OverflowError) as error:
        raise ModelError(
            f"{name} must be an array of numbers, without symbols, and with rows of one length."
        ) from error
    if array.dtype.kind not in "biufc":
        raise ModelError(f"{name} must hold numbers, but it is {value!r:.60}.")
    array = array.astype(complex if array.dtype.kind == "c" else float, order="C", copy=False)
    usable = np.abs(array) <= LARGEST_ENTRY
    if not usable.all():
        where = tuple(int(k) for k in np.argwhere(~usable)[0])
        raise ModelError(
            f"{name}{list(where) or ''} is {array[where]}. Entries must be finite, not NaN, and "
            f"at most {LARGEST_ENTRY:g} in size."
        )
    return array


def _is_scalar(value: object) -> bool:
    return isinstance(value, SupportsFloat | SupportsComplex) and not isinstance(value, np.ndarray)


def real_array(value: object, name: str) -> Array:
    """Return a finite float copy of anything array-like."""
    array = complex_array(value, name)
    if array.dtype.kind == "c":
        if array.imag.any():
            raise ModelError(f"{name} has complex entries. Give a real form of it.")
        return np.array(array.real)
    return array


def is_plain(value: object, length: int | None) -> TypeGuard[Array]:
    """Tell whether this is a flat array of so many floats, which needs no conversion."""
    return type(value) is np.ndarray and value.shape == (length,) and value.dtype == float


def is_moderate(entries: Array) -> bool:
    """Tell whether a flat array has only finite entries, up to `LARGEST_ENTRY`."""
    # The norm is far quicker to find, and decides all but the rarest case.
    return math.hypot(*entries.tolist()) <= LARGEST_ENTRY or bool(
        (np.abs(entries) <= LARGEST_ENTRY).all()
    )


def vector(value: object, name: str, length: int | None = None) -> Array:
    """Return a flat array from a scalar, a list, a row or a column."""
    if is_plain(value, length) and is_moderate(value):  # a controller asks at every sample
        return value.copy()
    array = real_array(value, name)
    if sum(size != 1 for size in array.shape) > 1:
        raise ModelError(f"{name} must be a flat list, but it has shape {array.shape}.")
    if length is not None and array.size != length:
        raise ModelError(f"{name} has {array.size} entries, but it needs {length}.")
    return array.ravel()


def raw_vector(value: object, name: str, length: int) -> Array:
    """Return a `vector` whose entries may be NaN or of any size, as a message's may."""
    if is_plain(value, length):
        return value.copy()
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind in "iuf" and array.size == length and not np.ma.is_masked(value):
        return array.astype(float).ravel()
    return vector(value, name, length)


def bounds(value: object, name: str) -> Array:
    """Return a `vector` that is not empty, in which an infinite entry stands for no bound."""
    try:
        with np.errstate(all="ignore"):
            endless = np.isinf(value)  # type: ignore[call-overload]
    except (TypeError, ValueError):
        endless = np.False_
    finite = np.where(endless, np.sign(value), value) if endless.any() else value  # type: ignore[call-overload]
    sizes = vector(finite, name)
    if not sizes.size or np.asarray(value).dtype.kind == "b":
        raise ModelError(f"{name} must be one or more numbers, but it is {value!r:.60}.")
    return np.where(np.ravel(endless), np.copysign(np.inf, sizes), sizes)


def matrix(value: object, name: str, rows: int | None = None, columns: int | None = None) -> Array:
    """Return a 2-D array. A flat list or a scalar is taken where only one shape fits it."""
    array = real_array(value, name)
    shapes = [array.shape] if array.ndim >= 2 else [(1, array.size), (array.size, 1)]
    if array.size == 0 and 0 in (rows, columns):
        shapes.append((rows or 0, columns or 0))
    for shape in shapes:
        if len(shape) == 2 and rows in (None, shape[0]) and columns in (None, shape[1]):
            return array.reshape(shape)
    wanted = ", ".join("any" if size is None else str(size) for size in (rows, columns))
    hint = " To give each agent its own, use a mapping from agent index." if array.ndim == 3 else ""
    raise ModelError(f"{name} has shape {array.shape}, but it needs shape ({wanted}).{hint}")


def square(value: object, name: str) -> Array:
    """Return a square 2-D array."""
    array = real_array(aligned(value, name), name)
    if array.size <= 1 and array.ndim <= 2:
        return array.reshape(array.size, array.size)
    if array.ndim != 2 or array.shape[0] != array.shape[1]:
        raise ModelError(f"{name} must be a square matrix, but it has shape {array.shape}.")
    return array


def weight(value: object, name: str, order: int, *, definite: bool) -> Array:
    """Return a symmetric weight from a matrix, its diagonal, or a multiple of I."""
    given = real_array(aligned(value, name), name)
    W = given.squeeze() if given.ndim == 2 else given
    if W.ndim < 2:
        W = np.diag(W) if W.ndim else W * np.eye(order)
    if W.shape != (order, order):
        raise ModelError(
            f"{name} has shape {given.shape}. Give a matrix of order {order}, its diagonal or "
            "one number. To give each agent its own, use a mapping from agent index."
        )
    size = np.sqrt(np.abs(np.diag(W)))
    size[size == 0] = size.max(initial=0) or 1
    unit_free = W / size / size[:, None]
    slack = max(1e-8, 4 * order * _precision(W))
    if not np.allclose(unit_free, unit_free.T, rtol=0, atol=slack):
        raise ModelError(f"{name} must be symmetric. Use (W + W.T) / 2 for a weight W.")
    values, vectors = np.linalg.eigh((unit_free + unit_free.T) / 2)
    if values.min(initial=1) <= (1e-14 if definite else -slack):
        raise ModelError(f"{name} must be positive {'' if definite else 'semi'}definite.")
    if values.min(initial=1) < -1e-12:  # a Riccati equation would take this rounding for a reward
        W = size[:, None] * (vectors * values.clip(0) @ vectors.T) * size
    return (W + W.T) / 2


def _precision(array: Array) -> float:
    """Return the rounding of single precision if the entries have that and no more, or else 0."""
    with np.errstate(over="ignore"):
        return float(np.finfo(np.float32).eps) * bool((array.astype(np.float32) == array).all())


def number(value: object, name: str) -> float:
    """Return one finite real number. One in single precision is taken as it prints."""
    array = real_array(value, name)
    if array.size != 1 or isinstance(value, bool | np.bool_):
        raise ModelError(f"{name} must be one number, but it is {value!r:.60}.")
    if getattr(value, "dtype", None) in (np.float32, np.float16):
        return float(np.format_float_scientific(np.asarray(value).flat[0], unique=True))
    return float(array.item())


def _unwrapped(value: object) -> object:
    """Return the number in a NumPy scalar or in a 1 by 1 array, as loadmat gives."""
    single = isinstance(value, np.ndarray | np.floating) and value.size == 1
    return cast(Array, value).item() if single else value


def integer(value: object, name: str, least: int) -> int:
    """Return a whole number that is at least `least`."""
    if type(value) is int and value >= least:
        return value
    value = _unwrapped(value)
    whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
    if not whole or isinstance(value, bool) or cast(float, value) < least:
        raise ModelError(f"{name} must be a whole number from {least} up, not {value!r:.60}.")
    return int(cast(float, value))


def flag(value: object, name: str) -> bool:
    """Return True or False."""
    value = _unwrapped(value)
    if not isinstance(value, numbers.Integral | np.bool_) or value not in (0, 1):
        raise ModelError(f"{name} must be True or False, not {value!r:.60}.")
    return bool(value)


def seed_sequence(seed: object) -> np.random.SeedSequence:
    """Return the root of all randomness in a call. None draws fresh entropy."""
    if isinstance(seed, np.random.Generator):
        seed = seed.integers(2**63)
    return np.random.SeedSequence(None if seed is None else integer(seed, "seed", 0))
