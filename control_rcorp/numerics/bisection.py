"""Finds where a test stops holding, for a stack of problems at once."""

from collections.abc import Callable

import numpy as np

from control_rcorp.support.types import Array

SCOUTS = 9  # problems of a tall stack that go first, and show the others where to start
TALL = 8 * SCOUTS


def bisect(holds: Callable[[Array, Array], Array], good: Array, bad: Array, ratio: float) -> Array:
    """Move each positive `good` towards its `bad` until they are within `ratio`.

    `holds(which, values)` tests the problems with indices `which`. Problems whose `good` is NaN
    are left alone. Each problem has a grid of its own, so the others change only the order of its
    tests.
    """
    start, good = np.array(good, float), np.array(good, float)
    span = np.nan_to_num(np.log(bad / good), posinf=0, neginf=0)
    cells = 2 ** np.ceil(np.log2(np.maximum(np.abs(span) / np.log(ratio), 1)))
    low, high = np.zeros(len(good)), cells.copy()

    def search(k: Array, probe: Array, stride: float) -> None:
        """Step away from the first probes by strides that double, but never past the middle."""
        while k.size:
            probe = np.clip(probe, low[k] + 1, high[k] - 1)
            values = start[k] * np.exp(span[k] * probe / cells[k])
            passed = holds(k, values)
            good[k[passed]], low[k[passed]] = values[passed], probe[passed]
            high[k[~passed]] = probe[~passed]
            middle, stride, on = (low[k] + high[k]) // 2, 2 * stride, high[k] - low[k] > 1
            probe = np.clip(middle, probe - stride, probe + stride)
            k, probe = k[on], probe[on]

    k = np.flatnonzero(cells > 1)
    if len(k) < TALL:
        search(k, cells[k] / 2, np.inf)
        return good
    scouts = k[np.linspace(0, len(k) - 1, SCOUTS).astype(int)]
    search(scouts, cells[scouts] / 2, np.inf)
    # Like problems end at about the same distance from one of their two ends.
    reached = ((low + 0.5) / cells * span)[scouts]
    origin = min(0 * span, span, key=lambda end: np.std(reached - end[scouts]))
    guess, k = origin + np.median(reached - origin[scouts]), np.setdiff1d(k, scouts)
    search(k, np.round(cells[k] * guess[k] / span[k]), 0.5)
    return good
