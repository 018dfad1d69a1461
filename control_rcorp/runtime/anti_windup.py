"""Model recovery anti-windup.

`recovery` is a copy of the plant that only the `saturation_error` drives, which is what clipping
changes in the control. The controller sees the plant less that copy, so it carries on as in the
linear loop.

A schedule of LQR gains steers the copy back to zero. A strong gain on a large `recovery` would only
saturate, and could lose an integrating plant. So each sample takes the strongest gain that the
actuators can carry through: the first that leaves headroom to brake, by its Lyapunov level set. The
gains of neighbouring rungs are blended, and a low rung moves the control no faster than it needs
to, so the control does not jump. Under a rate limit, a rung must also fit in the rate that the
linear loop leaves.

With more controls than outputs, many controls have the same steady effect on the outputs. The copy
is then steered to the rest that belongs to one of them within the limits, and not to zero.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from control_rcorp.loop.node import Group
from control_rcorp.numerics import stacks
from control_rcorp.numerics.block import Block, Equations
from control_rcorp.numerics.riccati import lqr_gain, riccati, stein
from control_rcorp.support.types import Array, Stack

# The gain of each rung on the outputs, over the law's `recovery_gain`. Close steps recover sooner,
# and the wide ones reach deviations of 1e11 times what the loop itself could take.
STRENGTHS = np.r_[2.0 ** -np.arange(11), 2.0**-10 * 5.0 ** -np.arange(1, 11)]
# A rung may ask for this multiple of the headroom. LQR tolerates 2, and the bound of a level set is
# seldom reached. In `benchmarks/runtime.py limits` the quadrotor is slower with less, the car with
# more.
OVERDRIVE = 2.4
PACE = 4  # times its own speed, that a lower rung may move a control; with 2 a quadrotor swings
BLEND = 4 / 3  # a rung that asks for twice its share has handed over to the next, of half its gain
LEAST_HEADROOM = 0.02  # of half the range, so that a control at its limit still recovers
UNTOUCHED = 1e-3  # of what the ramp would hold back; a control nearer to the linear one is free
ROUNDING = 1e-13  # relative
AT_ONCE = 4  # rungs that are tried together, which changes only the speed
SLACK = 1e-4  # for the Riccati equations: a rung must be stable, and need not be quite optimal
STATE_WEIGHT = 1e-4  # beside the outputs', for the states that no output shows
INTEGRATING = 0.1  # a pole this near the unit circle, as a share of the loop's distance, is on it


def recovery_equations(group: Group) -> Equations:
    """Return the copy of the plant, and what it hides from the controller."""
    A, B, C, D, *_ = group.plant
    sensors = group.sensors
    hidden = {"recovery": -C, "saturation_error": -D}
    seen = hidden if sensors is None else {"recovery": -sensors}
    equations = {"recovery+": {"recovery": A, "saturation_error": B}, "value": hidden, "seen": seen}
    return {**equations, **group.problem.law.clipping(group.plant)}


class GainSchedule(NamedTuple):
    """For a stack of agents, which every array has as its last axis, since that is quickest.

    The first axis of the first five counts rungs.
    """

    gains: Array
    levels: Array  # the level of a state ξ is |levels ξ|²
    demands: Array  # times the level: the square of the headroom that each control needs
    slews: Array  # times the level: the square of the change in a sample that each control needs
    ramps: Array  # the fewest samples in which the controls may cross their ranges
    steps: Array  # the largest change of each control in a sample, by its rate limit
    lower: Array
    upper: Array
    units: Array  # of the controls: half their range, where they have one
    folds: Array  # 1 for each two controls that drive one state, if the plant integrates
    shares: Array  # whether it has more controls than outputs, as then all of the stack have
    effect: Array  # projects a change of the controls, in their units, on what the outputs keep
    rests: Array  # the state in which the remainder of such a change leaves the plant

    @classmethod
    def of(
        cls, group: Group, node: Block, lower: Array, upper: Array, steps: Array
    ) -> "GainSchedule":
        """Design the rungs for linear loops whose controls may change by `steps` in a sample."""
        plant = group.plant
        law = group.problem.law
        strengths = law.recovery_gain * STRENGTHS
        count, n, m = plant.B.shape
        inputs = _input_units(node, _half_range(lower, upper))
        X = covariance(node["state+", "state"], node["state+", "du"] * inputs[:, None])
        states, outputs = (sizes(C, X[:, :n, :n])[..., None] for C in (np.eye(n), plant.C))
        A = plant.A * states.mT / states
        B = plant.B * inputs[:, None] / states
        C = plant.C * states.mT / outputs
        effort = ((sizes(node["u", "state"], X) / inputs) ** 2).mean(axis=1)
        Q = (C.mT @ C + STATE_WEIGHT * np.eye(n)) * stacks.each(effort)
        R = np.broadcast_to(np.eye(m), (count, m, m))
        S = np.zeros_like(B)

        F = np.zeros((count, m, n))
        L = np.zeros((count, n, n))
        reach = np.zeros((count, m))
        P = strengths[0] ** 2 * Q + np.eye(n)
        rungs: list[tuple[Array, ...]] = []
        for strength in strengths:
            cost = riccati(A, B, strength**2 * Q, R, S, P, SLACK)
            gain = lqr_gain(A, B, R, S, cost)
            level = stacks.cholesky(cost)
            asked = _braking(A - B @ gain, gain, level)
            # Where rounding spoils a low-gain rung, the last good one stands in.
            good = (stacks.radius(A - B @ gain) < 1) & np.isfinite(asked).all(axis=1)
            P[good], F[good], L[good], reach[good] = (X[good] for X in (cost, gain, level, asked))
            demand = reach * (inputs / OVERDRIVE) ** 2
            slew, ramp = _speeds(A - B @ F, F, L)
            in_units = F * inputs[..., None] / states.mT, L / states.mT
            rungs.append((*in_units, demand, slew * inputs**2, ramp if rungs else 0 * ramp))

        gap = np.abs(1 - stacks.radius(plant.A))
        integrates = gap < INTEGRATING * np.abs(1 - stacks.radius(node["state+", "state"]))
        folds = 1.0 * (stacks.each(integrates & law.folds_controls) & (abs(B.mT) @ abs(B) > 0))
        tables = [np.stack(X, axis=1) for X in zip(*rungs, strict=True)]
        effect, rests = _redundancy(A, B, C, plant.D * inputs[:, None] / outputs)
        tables += [steps, lower, upper, inputs, folds, np.full(count, m > C.shape[1])]
        tables += [effect, rests * states / inputs[:, None]]
        return cls(*(np.moveaxis(X, 0, -1).copy() for X in tables))

    @property
    def most_steps(self) -> int:
        """A bound on the search in `_shared`, which is seldom more than a step for each control."""
        return 2 * len(self.units) ** 2

    def control(self, wanted: Array, recovery: Array, last: Array, change: Array | None) -> Array:
        """Return the controls within their ranges. A rate limit needs the `change` of `wanted`."""
        linear = wanted
        if not self.shares[0]:
            wanted = self._folded(wanted, wanted)
            gains, ramp = self._blended(wanted, recovery, change)
            u = wanted - _times(gains, recovery)
        else:
            even = self._shared(wanted)
            wanted, even = self._folded(np.array([wanted, even]), even)
            gains, ramp = self._blended(even, recovery - _times(self.rests, even - wanted), change)
            # The design's own sharing is given up only as far as the limits demand.
            near, far = (
                steady - _times(gains, recovery - _times(self.rests, steady - wanted))
                for steady in (self._towards(wanted, even), even)
            )
            u = self._towards(near, far)
        most = (self.upper - self.lower) / np.maximum(ramp, ROUNDING)
        # A control that is the linear loop's, as on an axis with only a load, is not held back.
        held = np.minimum(np.maximum(u, last - most), last + most)
        reach = abs(u - linear) / UNTOUCHED
        return self._clipped(np.minimum(np.maximum(held, u - reach), u + reach))

    def _shared(self, wanted: Array) -> Array:
        """Return controls of the same steady effect, as far within their limits as comes easily.

        From the middle of the ranges, conjugate gradients minimise the effect that is missed. They
        start afresh whenever a limit is met or left. What no control can give is added at the end.
        """
        target = wanted / self.units
        lower = self.lower / self.units
        upper = self.upper / self.units
        u = np.minimum(np.maximum(target, lower + 1), upper - 1)
        noise = ROUNDING**2 * (target**2 + u**2).sum(axis=0)
        step = np.zeros_like(u)
        before = np.ones_like(noise)
        was_free = np.zeros(u.shape, bool)
        for _ in range(self.most_steps):
            missed = _times(self.effect, target - u)
            free = np.where(missed > 0, u < upper, u > lower)
            size = ((missed * free) ** 2).sum(axis=0)
            going = size > noise
            if not going.any():
                break
            step = missed * free + step * ((free == was_free).all(axis=0) * size / before)
            ends = np.where(step > 0, upper, lower)
            reach = _ratio(ends - u, step, np.inf)
            best = _ratio(size, (_times(self.effect, step) ** 2).sum(axis=0), 0)
            length = going * np.minimum(best, reach.min(axis=0))
            u = np.where(going & (reach <= length), ends, u + length * step)
            before = np.where(going, size, 1)
            was_free = free & (length == best)
        return np.asarray((u + _times(self.effect, target - u)) * self.units)

    def _folded(self, controls: Array, even: Array) -> Array:
        """Shrink the controls of an integrating plant, as far as `even` is past its limits.

        Such a plant remembers every input, so bang-bang throws it off course. A little past the
        limit, as under a load, a control stays at it. From twice the limit on it rests, and leaves
        the move to the schedule. Controls that mix shrink alike, which keeps their direction.
        """
        held = self._clipped(even)
        rest = self._clipped(0)
        excess = (even - held) / np.maximum(abs(held - rest), self.units)
        loss = (self.folds * np.minimum(excess**2, 1)).max(axis=1)
        return np.asarray(controls - loss * (controls - rest))

    def _towards(self, start: Array, goal: Array) -> Array:
        """Go from `start` towards `goal` until the limits are met."""
        excess = start - self._clipped(start)
        way = _ratio(excess, (excess != 0) * (start - self._clipped(goal)), 0).max(axis=0)
        return np.asarray(start + way * (goal - start))

    def _blended(self, steady: Array, recovery: Array, change: Array | None) -> tuple[Array, Array]:
        """Return the strongest gains that fit about the steady controls, and their ramps."""
        headroom = np.minimum(self.upper - steady, steady - self.lower)
        per_demand = 1 / np.maximum(headroom, LEAST_HEADROOM * self.units) ** 2
        if change is not None:
            per_slew = 1 / np.maximum(self.steps - abs(change), LEAST_HEADROOM * self.steps) ** 2
        gains = 0
        ramps = 0
        left = np.ones(len(self.shares))
        for first in range(0, len(self.gains), AT_ONCE):
            tried = slice(first, first + AT_ONCE)
            needs = self.demands[tried] * per_demand
            if change is not None:
                needs = np.maximum(needs, self.slews[tried] * per_slew)
            images = np.einsum("rija,ja->ria", self.levels[tried], recovery)
            largest_need = reduce(np.maximum, needs.swapaxes(0, 1))
            loads = np.einsum("ria,ria->ra", images, images) * largest_need
            # Each rung takes this share of what the stronger ones have left.
            shares = (BLEND / loads - (BLEND - 1)).clip(0, 1)
            shares[len(self.gains) - 1 - first :] = 1  # the last rung takes all that is left
            for share in shares:
                share *= left
                left -= share
            gains += np.einsum("ra,rija->ija", shares, self.gains[tried])
            ramps += np.einsum("ra,ra->a", shares, self.ramps[tried])
            if not left.any():
                break
        return np.asarray(gains), np.asarray(ramps)

    def _clipped(self, controls: Array | float) -> Array:
        return np.asarray(np.minimum(np.maximum(controls, self.lower), self.upper))


def covariance(A: Stack, B: Stack) -> Stack:
    """Return that of the state under unit white noise. An unstable loop is damped first."""
    radius = stacks.radius(A)
    damped = A / stacks.each(np.where(radius < 1 - 1e-9, 1, 1.1 * radius))
    return stein(damped.mT, B @ B.mT)


def sizes(C: Stack, X: Stack) -> Stack:
    """Return the rms of each row of C s, which serves as its unit, or 1 if it never moves."""
    variances = stacks.diagonal(C @ X @ C.mT)
    return np.sqrt(np.where(variances > 0, variances, 1))


def _times(X: Array, x: Array) -> Array:
    return np.asarray(np.einsum("ija,ja->ia", X, x))


def _ratio(x: Array, y: Array, otherwise: float) -> Array:
    return np.asarray(np.divide(x, y, out=np.full(y.shape, float(otherwise)), where=y != 0))


def _braking(A: Stack, gain: Stack, level: Stack) -> Stack:
    """Return the square of the input that each control may have to take back, at level 1.

    An input that only dies away does no harm if it is clipped, and it is in line with the sum of
    all that follow under A. So only the part across that sum counts.
    """
    inverse = stacks.inverse(level)
    now = gain @ inverse
    total = stacks.solve(np.eye(A.shape[-1]) - A.mT, gain.mT).mT @ inverse
    along = _ratio((now * total).sum(axis=-1), (total**2).sum(axis=-1), 0)
    return np.asarray(((now - along[..., None] * total) ** 2).sum(axis=-1))


def _speeds(A: Stack, gain: Stack, level: Stack) -> tuple[Stack, Array]:
    """Return the square of each control's change in a sample at level 1, and the rung's ramp."""
    inverse = np.nan_to_num(stacks.inverse(level))
    changes = ((gain @ (A - np.eye(A.shape[-1])) @ inverse) ** 2).sum(axis=-1)
    size = ((gain @ inverse) ** 2).sum(axis=(1, 2))
    return changes, np.sqrt(_ratio(size, changes.sum(axis=1), 0)) / PACE


def _redundancy(A: Stack, B: Stack, C: Stack, D: Stack) -> tuple[Stack, Stack]:
    """Return `effect` and `rests`, from the states and controls at rest that give no output."""
    n, m = B.shape[-2:]
    p = C.shape[-2]
    rosenbrock = stacks.block([[A - np.eye(n), B], [C, D]])
    null = np.linalg.qr(np.nan_to_num(rosenbrock.mT), "complete").Q[..., n + p :]
    inverse = np.linalg.pinv(null[:, n:])
    return np.eye(m) - null[:, n:] @ inverse, null[:, :n] @ inverse


def _half_range(lower: Array, upper: Array) -> Array:
    """Return half of each control's range, or the size of its only limit, or else zero."""
    only = np.minimum(np.abs(lower), np.abs(upper))
    return np.where(
        np.isfinite(upper - lower), (upper - lower) / 2, np.where(only < np.inf, only, 0)
    )


def _input_units(node: Block, span: Stack) -> Stack:
    """Return `span`. A control without one gets the share of it that the linear loop gives it."""
    linear_rms = sizes(
        node["u", "state"], covariance(node["state+", "state"], node["state+", "heard"])
    )
    scale = (span / linear_rms).max(axis=1, keepdims=True)
    return np.where(span > 0, span, linear_rms * np.where(scale > 0, scale, 1))
