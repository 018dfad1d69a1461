"""Minimises a rough function of a few variables under constraints, by linear programs.

SciPy's COBYLA works alike, but its steps differ between SciPy's versions, it cannot rank
constraints, and it cannot step back from a point where the function does not exist.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from control_rcorp.support.types import Array

PROBE = 0.05  # the step of the finite differences
INSIDE = 0.004  # steps aim this far inside each constraint, so that they land on its good side
LEAST_GAIN = 0.004  # a step that promises less is not worth its evaluations
SMALLEST_RADIUS = 0.04


class Box(NamedTuple):
    """Bounds on the variables, and how far each may move in a step of radius 1."""

    lower: Array
    upper: Array
    scale: Array


def merit(values: Array, penalties: Array) -> float:
    """Return the objective values[0], plus a penalty for each later value above zero."""
    total = values[0] + penalties @ np.maximum(values[1:], 0)
    return float(total) if np.isfinite(total) else np.inf


def descend(
    function: Callable[[Array], Array],
    x: Array,
    box: Box,
    penalties: Array,
    radius: float,
    steps: int,
) -> Iterator[Array]:
    """Yield points of ever lower `merit`. `function` may give NaN anywhere but at the start."""
    values = function(x)
    for _ in range(steps):
        slopes = _slopes(function, x, values, box)
        while True:
            step = _step(values, slopes, x, box, penalties, radius)
            promised = merit(values, penalties) - merit(values + slopes @ step, penalties)
            if radius < SMALLEST_RADIUS or promised < LEAST_GAIN:
                return
            reached = function(x + step)
            gained = merit(values, penalties) - merit(reached, penalties)
            if np.isfinite(gained) and gained < promised / 2:
                # A curved constraint spoils a good step. Aim again, now that the error is known.
                offset = reached - slopes @ step
                other = _step(offset, slopes, x, box, penalties, radius, near=step)
                again = function(x + other)
                if merit(again, penalties) < merit(reached, penalties):
                    step, reached = other, again
                    gained = merit(values, penalties) - merit(reached, penalties)
            if gained > 0:
                break
            radius /= 3
        x, values = x + step, reached
        radius = min(2.0, 1.5 * radius) if gained > promised / 2 else 0.6 * radius
        yield x


def _slopes(function: Callable[[Array], Array], x: Array, values: Array, box: Box) -> Array:
    slopes = np.zeros((len(values), len(x)))
    for k in np.flatnonzero(box.scale):
        step = -PROBE * box.scale[k] * np.eye(len(x))[k]
        slopes[:, k] = (function(x + step) - values) / step[k]
        if not np.isfinite(slopes[:, k]).all():
            slopes[:, k] = (function(x - step) - values) / -step[k]
    return np.where(np.isfinite(slopes), slopes, 0)


def _step(
    values: Array,
    slopes: Array,
    x: Array,
    box: Box,
    penalties: Array,
    radius: float,
    near: Array | None = None,
) -> Array:
    """Minimise the linear model of the merit. A correction stays `near` the step that it mends."""
    centre, reach = (0, radius * box.scale) if near is None else (near, radius * box.scale / 2)
    lower, upper = (
        np.clip(centre + side * reach, box.lower - x, box.upper - x) for side in (-1, 1)
    )
    centre = np.clip(centre, lower, upper)
    # Each move is split by its sign and costs a little, so that a useless variable stays put.
    toll = LEAST_GAIN / 4 / np.maximum(box.scale, 1e-9)
    result = linprog(
        np.r_[slopes[0] + toll, toll - slopes[0], penalties],
        np.hstack([slopes[1:], -slopes[1:], -np.eye(len(penalties))]),
        -values[1:] - slopes[1:] @ centre - INSIDE,
        bounds=[
            (0, most) for most in [*(upper - centre), *(centre - lower), *[None] * len(penalties)]
        ],
    )
    if result.x is None:
        return np.zeros(len(x))
    return centre + result.x[: len(x)] - result.x[len(x) : 2 * len(x)]
