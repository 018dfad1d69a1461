"""Lowers the spectral radius over every entry of the gains, from starts that may be unstable.

It runs BFGS on `gradients.growth`, over ever longer horizons. Rows and a quadratic program do not
suit this: at a small radius many poles meet.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain

import numpy as np

from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.loop.coordinates import FEEDBACK, Coordinates
from control_rcorp.loop.tunable import TunableLoop, TunablePlant, Variation
from control_rcorp.numerics import stacks
from control_rcorp.numerics.descent import descend
from control_rcorp.numerics.sparse import dense
from control_rcorp.support.types import Advance, Array

HORIZONS = np.geomspace(4, 181, 12)  # in time constants: nearer the radius, more local minima
EVALUATIONS, WORK = (12, 150), 4e8  # in a descent; in a large loop, WORK over the order cubed
RANDOM_STARTS = 9  # time against missing a narrow basin
TINY, SMALL = 20, 100  # states, up to which all the starts, and several, are worth their time
SCATTER = np.geomspace(0.7, 0.045, 6)  # the sizes of random gains, in scaled variables

Objective = Callable[[TunableLoop], tuple[float, Array]]  # a value and its gradient


def radius_of(loop: ClosedLoop) -> float:
    """Return the spectral radius of a loop that is small enough for one dense matrix."""
    return float(np.nan_to_num(stacks.radius(dense(loop.connected["state+", "state"])), nan=np.inf))


def descended(loop: ClosedLoop, objective: Objective, advance: Advance) -> ClosedLoop:
    """Return the loop at which BFGS from this one ends."""
    coordinates = Coordinates(loop, [FEEDBACK])
    plant = TunablePlant(loop, coordinates, Variation())

    def function(x: Array) -> tuple[float, Array]:
        advance(1)
        value, slope = objective(TunableLoop(plant, coordinates.change(x)))
        return (value, slope) if np.isfinite([value, *slope]).all() else (np.inf, 0 * x)

    evaluations = int(np.clip(WORK / max(loop.interconnection.orders.sum(), 1) ** 3, *EVALUATIONS))
    return coordinates.loop(descend(function, np.zeros(len(coordinates)), evaluations)[-1][1])


def lowest_radii(
    starts: Sequence[ClosedLoop], enough: float, rng: np.random.Generator, advance: Advance
) -> list[ClosedLoop]:
    """Return the loops on the way, by their radius. It ends at a radius that is `enough`."""
    states = starts[0].interconnection.orders.sum()
    small = states <= SMALL
    least = 0 if enough else RANDOM_STARTS * TINY // max(states, TINY)
    found = sorted(starts, key=radius_of)[: 3 if small else 1]
    for loop in chain(found[:], _scattered(found, RANDOM_STARTS if small else 1, least, rng)):
        for time_constants in HORIZONS:
            radius = radius_of(loop)
            if radius <= enough:
                return sorted([*found, loop], key=radius_of)
            horizon = time_constants / np.clip(abs(1 - radius), 1e-6, 0.25)

            def growth(tuned: TunableLoop, horizon: float = horizon) -> tuple[float, Array]:
                rows = tuned.growth(horizon)
                return horizon * rows.values[0], horizon * rows.gradients(np.zeros(1, int))[0, :-1]

            if radius < np.inf:
                loop = descended(loop, growth, advance)
                found.append(loop)
    return sorted(found, key=radius_of)


def _scattered(
    found: Sequence[ClosedLoop], count: int, least: int, rng: np.random.Generator
) -> Iterator[ClosedLoop]:
    """Yield random gains until one that was `found` is stable, and at `least` so many.

    A coupling can turn the sign of an agent's steady effect, and no descent from the block's own
    gain passes through zero to the other sign.
    """
    interconnection = found[0].interconnection
    gains = found[0].stacked_gains
    around_zero = Coordinates(
        ClosedLoop(interconnection, [np.zeros_like(K) for K in gains]), [FEEDBACK]
    )
    for k in range(count):
        if k >= least and min(map(radius_of, found)) < 1 - 1e-6:
            return
        points = rng.normal(size=(len(SCATTER), len(around_zero))) * SCATTER[:, None]
        yield min(map(around_zero.loop, points), key=radius_of)
