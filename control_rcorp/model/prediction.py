"""An estimate of the leader: its reference with its derivatives, and how that is propagated.

Every reference of an exosystem solves the differential equation of its minimal polynomial, of order
q. So the value and q - 1 derivatives say all about its future, and v itself is never needed.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from control_rcorp.errors import ModelError
from control_rcorp.model.continuous import logarithm
from control_rcorp.model.leader import Leader
from control_rcorp.model.timebase import period_of
from control_rcorp.support.display import point
from control_rcorp.support.types import Array


class Predictor(NamedTuple):
    """The estimate η is flat, with the derivatives of one output after those of another."""

    from_v: Array  # η = from_v · v
    step: Array  # η⁺ = step · η
    order: int  # q
    unit: float  # of time, in which the derivatives are all of about one size
    period: float  # the time in a sample, in the unit of the derivatives
    lifetimes: Array | None = None  # by agent, the age in samples past which each derivative goes

    @classmethod
    def of(cls, leader: Leader, F: Array) -> "Predictor":
        """Return the predictor of the reference F v, or refuse one that has no derivatives."""
        require_smooth(leader)
        period = period_of(leader.dt)
        rates = []
        for mode in leader.modes:
            rate = np.log(mode.value) / period if period else mode.value
            rates += list({rate, rate.conjugate()}) * mode.power
        q = len(rates)
        unit = 1 / (np.abs(rates).max() or 1)
        companion = np.eye(q, k=1)
        companion[-1] -= np.poly(np.multiply(rates, unit)).real[:0:-1]
        scales = unit ** -np.arange(q, dtype=float)
        step = scipy.linalg.expm(companion * period / unit) * scales[:, None] / scales
        from_v = derivatives_of(F, leader.A0, period, q)
        return cls(from_v, np.kron(np.eye(len(F)), step), q, unit, period)

    @property
    def value(self) -> Array:
        """The matrix that takes the reference itself out of η."""
        return np.eye(len(self.step))[:: self.order]

    def ahead(self, estimate: Array, samples: int) -> Array:
        """Return an estimate, or rows of it, as it is so many samples later."""
        return estimate @ np.linalg.matrix_power(self.step, samples).T if samples else estimate

    def without_expired(
        self, estimate: Array, ages: Array | int, agents: Array | int | slice
    ) -> Array:
        """Return the estimates of some agents, without the derivatives that are too old."""
        if self.lifetimes is None:
            return estimate
        lifetimes = np.tile(self.lifetimes[agents], len(self.step) // self.order)
        return np.where(np.asarray(ages)[..., None] > lifetimes, 0, estimate)


def _jumping_modes(leader: Leader) -> list[complex]:
    values = [mode.value for mode in leader.modes if leader.dt != 0]
    return [value for value in values if not value.imag and value.real <= 0]


def is_smooth(leader: Leader) -> bool:
    """Tell whether a leader's signals have derivatives."""
    return not _jumping_modes(leader)


def require_smooth(leader: Leader) -> None:
    """Refuse a leader whose signals have none."""
    for value in _jumping_modes(leader):
        raise ModelError(
            f"The exosystem has the mode {point(value)}, so its signals jump from sample to sample "
            "and have no derivatives to send. Take that mode out, sample faster, or use the "
            "default law, law=None."
        )


def derivatives_of(F: Array, A: Array, period: float, count: int) -> Array:
    """Return F g and its derivatives as a matrix on g. A g is g⁺, or g' if `period` is 0."""
    if period and count > 1 and A.size:
        A = logarithm(A) / period
    rows = np.reshape([F @ np.linalg.matrix_power(A, k) for k in range(count)], (count, *F.shape))
    return rows.swapaxes(0, 1).reshape(len(F) * count, len(A))
