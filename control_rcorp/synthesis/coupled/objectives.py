"""The whole loop as a function of its block-diagonal gain, and what a descent minimises."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from control_rcorp.claims.start_up import BAND, BARELY
from control_rcorp.loop.layout import Layout
from control_rcorp.network.goals import MOST_OVERSHOOT
from control_rcorp.numerics import gradients, stacks
from control_rcorp.numerics.scaling import natural_units
from control_rcorp.numerics.sparse import dense
from control_rcorp.runtime.anti_windup import covariance
from control_rcorp.support.types import Array

IN_HAND = 0.98  # of a limit or the overshoot, since a penalty lets a little through
LATENESS = 4  # the power of time that weighs an error: smoothness against nearness to the true time
RIDGE = 1e-6  # on a covariance, for directions that nothing moves


class Variation(NamedTuple):
    """A change at every input, under which the loop must stay stable."""

    gain: float = 1
    delay: int = 0


class OpenLoop:
    """s⁺ = As + Bu, with u = -K F s. The gains are one matrix K, with a block for each agent."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.block = layout, layout.nodes | layout.hearing
        self.A, self.B, self.F = (
            dense(self.block[pair])
            for pair in (("state+", "state"), ("state+", "u"), ("feedback", "state"))
        )
        rows, columns = (np.cumsum([0, *X]).tolist() for X in (layout.controls, layout.orders))
        self.places = list(
            zip(map(slice, rows, rows[1:]), map(slice, columns, columns[1:]), strict=True)
        )
        self.inputs = natural_units(*layout.problem.whole_plant[:4])[1]

    def blocks(self, K: Array) -> list[Array]:
        """Return each agent's gain."""
        return [K[place] for place in self.places]


class Coordinates:
    """Coordinates about one gain, in which the states and each agent's signals have unit size."""

    def __init__(self, loop: OpenLoop, K: Array) -> None:
        self.loop, self.origin = loop, K
        heard = dense(loop.layout.nodes["state+", "heard"])
        noise = np.hstack([loop.B * loop.inputs, heard])
        X = np.nan_to_num(covariance((loop.A - loop.B @ K @ loop.F)[None], noise[None])[0])
        self.states = np.sqrt(np.where(np.diag(X) > 0, np.diag(X), 1))
        spread = loop.F @ X @ loop.F.T
        self.controls = np.fmax(np.sqrt(np.abs(np.diag(K @ spread @ K.T))), RIDGE * loop.inputs)
        self.controls = np.where(K.any(axis=1), self.controls, loop.inputs)
        bases = []
        for _, own in loop.places:
            sizes = np.sqrt(np.where(np.diag(spread)[own] > 0, np.diag(spread)[own], 1))
            unit = spread[own, own] / sizes / sizes[:, None] + RIDGE * np.eye(len(sizes))
            bases.append(stacks.inverse(np.linalg.cholesky(unit)) / sizes)
        self.whitening = scipy.linalg.block_diag(*bases)
        self.free = scipy.linalg.block_diag(*map(np.ones_like, loop.blocks(K))) > 0
        self.A = loop.A * self.states / self.states[:, None]
        self.B, self.F = loop.B / self.states[:, None], loop.F * self.states

    def gain(self, x: Array) -> Array:
        """Return the gain at a point."""
        change = np.zeros(self.free.shape)
        change[self.free] = x
        return np.asarray(self.origin + self.controls[:, None] * change @ self.whitening)

    def slope(self, gradient: Array) -> Array:
        """Return a gradient in K as one in these coordinates."""
        return np.asarray((self.controls[:, None] * gradient @ self.whitening.T)[self.free])

    def growth(
        self, K: Array, variation: Variation, horizon: float, enough: float
    ) -> tuple[float, Array, bool]:
        """Return `gradients.growth` of the varied loop, with its gradient in K."""
        (n, m), (gain, delay), U = self.B.shape, variation, -K @ self.F
        A = self.A + gain * self.B @ U if not delay else np.eye(n + delay * m, k=-m)
        if delay:  # the controls wait in a line, in their own units
            A[: n + m] = 0
            A[:n, :n], A[:n, -m:] = self.A, gain * self.B * self.controls
            A[n : n + m, :n] = U / self.controls[:, None]
        value, slope, stable = gradients.growth(A, horizon, enough)
        if slope is None:
            return value, 0 * K, stable
        on_U = slope[n : n + m, :n] / self.controls[:, None] if delay else gain * self.B.T @ slope
        return value, -on_U @ self.F.T, stable

    def cost(self, K: Array, Q: Array, R: Array, radius: float) -> tuple[float, Array]:
        """Return the log of the LQR cost from unit states, for the loop over `radius`."""
        U, A = -K @ self.F, (self.A - self.B @ K @ self.F) / radius
        cost, on_A, on_Q = gradients.quadratic_cost(A, self.F.T @ Q @ self.F + U.T @ R @ U)
        on_U = self.B.T @ on_A / radius + 2 * R @ U @ on_Q
        return float(np.log(cost)), -on_U @ self.F.T / cost


class Figures(NamedTuple):
    """What a start-up showed within its horizon."""

    samples: float  # infinite if it had not settled well before the end
    usage: float  # the largest share of a limit
    overshoot: float
    largest: Array  # error of each output


class StartUpCost:
    """The start-up over a horizon, with the gradient of its figures by the adjoint method."""

    def __init__(self, loop: OpenLoop, limits: Array, horizon: int) -> None:
        self.loop, self.limits, block, problem = loop, limits, loop.block, loop.layout.problem
        self.times = np.arange(horizon)
        v = problem.leader.at_samples(self.times)
        signals = {"v": v}
        if routes := loop.layout.routes:  # news is exact once it has come, and zero before
            news = routes.predictor.from_v @ v
            for port, first in (("fresh", routes.arrivals), ("news", routes.arrivals + 1)):
                signals[port] = ((self.times >= first[:, None])[:, None] * news).reshape(
                    -1, horizon
                )
        signals = {name: X for name, X in signals.items() if name in block.sizes}

        def forced(name: str) -> Array:
            return np.asarray(sum(block[name, s] @ X for s, X in signals.items())).T

        self.drive, self.on_errors, self.on_feedback = map(forced, ("state+", "e", "feedback"))
        self.on_controls = forced("feedforward") if "feedforward" in block.sizes else 0
        self.C, self.D = dense(block["e", "state"]), dense(block["e", "u"])
        references = (loop.layout.F @ v).reshape(len(problem), problem.p, -1)
        self.commanded = np.abs(references).max(axis=(0, 2)) > 0
        self.is_step = np.abs(np.diff(references)).max() <= 1e-12 * np.abs(references).max()

    def run(self, K: Array) -> Figures:
        """Simulate, and keep the signals for `value`."""
        loop, p = self.loop, len(self.commanded)
        self.closed = loop.A - loop.B @ K @ loop.F
        drive = self.drive + (self.on_controls - self.on_feedback @ K.T) @ loop.B.T
        states = gradients.driven(self.closed, np.vstack([0 * drive[:1], drive[:-1]]))
        self.K, self.feedback = K, states @ loop.F.T + self.on_feedback
        self.u = self.on_controls - self.feedback @ K.T
        errors = states @ self.C.T + self.u @ self.D.T + self.on_errors
        self.errors = errors = errors.reshape(len(errors), -1, p)
        largest = np.abs(errors).max(axis=(0, 1))
        self.judged = largest > np.where(self.commanded, 0, BARELY * largest.max())
        outside = ~(np.abs(errors) <= BAND * largest)[..., self.judged].all(axis=(1, 2))
        samples = float(len(errors) - outside[::-1].argmax())
        # A step overshoots against its first error.
        steps = np.abs(errors[0]).max(axis=0)
        self.sides = (
            -np.sign(errors[0]) * self.is_step * self.judged / np.where(steps, steps, np.inf)
        )
        return Figures(
            samples if samples < 0.75 * len(errors) and np.isfinite(largest).all() else np.inf,
            float(np.abs(self.u / self.limits).max()),
            float((self.sides * errors).max()),
            np.where(self.judged, largest, np.inf),
        )

    def value(
        self, largest: Array, power: int, prices: Sequence[float], deadline: float | None
    ) -> tuple[float, Array]:
        """Return the cost of the last run, and its gradient in K.

        Without a `deadline` it is about the log of the settling time. With one it is what is left
        outside the band after that. The `prices` are those of a limit and of the overshoot.
        """
        shares = self.errors / (BAND * largest)
        lower = (shares * shares) ** (power // 2 - 1) * shares  # a negative base is far slower
        outside, times = lower * shares, (self.times[:, None, None] + 1.0)
        weights = times**LATENESS if deadline is None else (times > deadline) / deadline * prices[0]
        value = (weights * np.log1p(outside)).sum()
        on_errors = weights * power * lower / (1 + outside) / (BAND * largest)
        if deadline is None:
            value, on_errors = np.log(value) / (LATENESS + 1), on_errors / value / (LATENESS + 1)
        else:
            value, on_errors = np.log1p(value), on_errors / (1 + value)
        past = np.log(np.maximum(np.abs(self.u) / self.limits / IN_HAND, 1))
        beyond = np.maximum(self.sides * self.errors - IN_HAND * MOST_OVERSHOOT, 0)
        value += prices[0] * (past**2).sum() + prices[1] * (beyond**2).sum()
        on_errors = (on_errors + 2 * prices[1] * beyond * self.sides).reshape(len(shares), -1)
        on_u = 2 * prices[0] * past / np.where(past > 0, self.u, 1) + on_errors @ self.D

        loop = self.loop
        on_states = on_errors @ self.C - on_u @ self.K @ loop.F
        adjoint = gradients.driven(self.closed.T, on_states[::-1])[::-1]
        on_u[:-1] += adjoint[1:] @ loop.B
        return float(value), -on_u.T @ self.feedback
