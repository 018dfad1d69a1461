"""Minimises a rough function of a few variables under constraints, by linear programs.

SciPy's COBYLA works alike, but its steps differ between SciPy's versions, it cannot rank
constraints, and it cannot step back from a point where the function does not exist.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from control_rcorp.support.types import Array

PROBE = 0.35  # of the radius, for the differences; short ones stall on ripples
RETREATS = 2  # shorter steps to try before the slopes are measured again
INSIDE = 0.004  # steps aim this far inside each constraint, so that they land on its good side
LEAST_GAIN = 0.004  # a step that promises less is not worth its evaluations
SMALLEST_RADIUS = 0.2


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
        # Differences as wide as the step see the trend through a rough surface.
        slopes, probes = _slopes(function, x, values, box, PROBE * radius)
        now, tried, size = merit(values, penalties), list(probes), radius
        for _ in range(RETREATS):
            step = _step(values, slopes, x, box, penalties, size)
            promised = now - merit(values + slopes @ step, penalties)
            if promised < LEAST_GAIN:
                break
            tried.append((x + step, function(x + step)))
            if (
                now - merit(tried[-1][1], penalties) < promised / 2
                and np.isfinite(tried[-1][1]).all()
            ):
                # A curved constraint spoils a good step. Aim again, now that the error is known.
                other = _step(tried[-1][1] - slopes @ step, slopes, x, box, penalties, size, step)
                tried.append((x + other, function(x + other)))
            if now - min(merit(found, penalties) for _, found in tried[-2:]) > promised / 10:
                break
            size /= 2.5
        point, found = min(tried, key=lambda pair: merit(pair[1], penalties))
        gained = now - merit(found, penalties)
        if gained > 0:
            x, values = point, found
            yield x
        if gained < LEAST_GAIN and (
            radius < SMALLEST_RADIUS or (size == radius and promised < LEAST_GAIN)
        ):
            return
        radius = (
            min(2.0, 1.5 * size)
            if gained > promised / 2 and gained >= LEAST_GAIN
            else max(0.6 * size, radius / 3)
        )


def _slopes(
    function: Callable[[Array], Array], x: Array, values: Array, box: Box, probe: float
) -> tuple[Array, list[tuple[Array, Array]]]:
    """Return the slopes of all values, and the points at which they were measured."""
    slopes, probes = np.zeros((len(values), len(x))), []
    for k in np.flatnonzero(box.scale):
        for side in (-1, 1):
            point = np.clip(
                x + side * probe * box.scale[k] * np.eye(len(x))[k], box.lower, box.upper
            )
            if point[k] != x[k] and np.isfinite(found := function(point)).all():
                slopes[:, k] = (found - values) / (point[k] - x[k])
                probes.append((point, found))
                break
    return slopes, [(x, values), *probes]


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
    # With no integer variable this is a linear program, at a third of the overhead of linprog.
    result = milp(
        np.concatenate([slopes[0] + toll, toll - slopes[0], penalties]),
        constraints=LinearConstraint(
            np.hstack([slopes[1:], -slopes[1:], -np.eye(len(penalties))]),
            ub=-values[1:] - slopes[1:] @ centre - INSIDE,
        ),
        bounds=Bounds(0, np.concatenate([upper - centre, centre - lower, np.inf * penalties])),
    )
    if result.x is None:
        return np.zeros(len(x))
    return centre + result.x[: len(x)] - result.x[len(x) : 2 * len(x)]
