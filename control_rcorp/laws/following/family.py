"""LQR gains that weigh only the gap's error and its derivatives.

With r the relative degree of e, the cost is Σ binom(r, k) ω⁻²ᵏ |e⁽ᵏ⁾|². So e dies with r
poles at -ω, and the pole that the time gap brings stays at -1/h, where e does not see it. A gain
that moved it would need the sender's highest derivatives to make up for that, and pass their
disturbances on.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import comb

from control_rcorp.laws.following.equations import MOST_DEGREE, CruiseControl, law_of
from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.loop.interconnection import Interconnection
from control_rcorp.loop.node import Group
from control_rcorp.network.problem import Problem
from control_rcorp.numerics import stacks
from control_rcorp.numerics.riccati import lqr_gain, riccati
from control_rcorp.support.types import Array, Stack
from control_rcorp.synthesis.small_gain.plant import GeneralisedPlant
from control_rcorp.synthesis.tuning.family import GainFamily
from control_rcorp.synthesis.tuning.lqr_family import TURN, integrals_of


class Shape(NamedTuple):
    """The settings that all agents share."""

    bandwidth: float  # ω, times the law's time scale
    integral: float  # the internal model's bandwidth, as a share of ω
    effort: float  # a weight on the control that moves e by 1 at ω


# A slow internal model keeps the string gain lowest, and a quicker one settles sooner. Effort holds
# back a control that would ring or kick.
SHAPES = (Shape(1, 0.05, 1e-6), Shape(1, 0.2, 1e-6), Shape(1, 0.05, 1), Shape(1, 0.5, 100))


class PlatoonFamily(GainFamily):
    """Its first shape has the bandwidth of the time gap itself.

    A quicker gain would hardly settle a platoon sooner, since the gaps set its time, and would pass
    on more noise.
    """

    shapes = np.log(SHAPES)
    strides = np.array(Shape(0.35, 0.7, 3))
    lower = np.log(Shape(1e-6, 0.01, 1e-6))
    upper = np.log(Shape(16, 1, 1e4))
    prefers_first_shape = True

    def __init__(self, problem: Problem) -> None:
        interconnection = Interconnection.of(problem)
        law = law_of(problem)
        super().__init__(interconnection, [GapWeights(g, law) for g in interconnection.groups])
        self.time_scale = law.time_scale

    def loop(self, point: Array) -> ClosedLoop:
        """Return the loop at a point."""
        shape = Shape(*np.exp(point))
        omega = shape.bandwidth / self.time_scale
        return ClosedLoop(
            self.interconnection, [member.gains(omega, shape) for member in self.members]
        )


class GapWeights:
    """The weights of one group of agents, and the gains that they give."""

    def __init__(self, group: Group, law: CruiseControl) -> None:
        self.period = law.period
        self.n = group.plant.A.shape[-1]
        self.plant = plant = GeneralisedPlant.of(group.regulated[:4], group.model, ())
        modes = group.problem.model_modes(group.agents[0])
        self.integrals = [(m.value, integrals_of(group.model, m.value, modes)) for m in modes]

        # The derivatives of y, and then those of e, as matrices on [x; z; u] in natural units.
        A, B, C, D, *_ = group.plant
        rows, degrees = law.derivatives(group.plant, MOST_DEGREE + 1)
        z = np.zeros((*B.shape[:-1], len(group.model.G1)))
        units = np.c_[plant.states, plant.inputs]
        increment = np.concatenate([A - np.eye(self.n), z, B], axis=-1)
        y = [np.concatenate([C, C @ z, D], axis=-1), *(X @ increment for X in rows)]
        y = [X * units[:, None] for X in y]
        e = [y[k] + law.time_gap * y[k + 1] for k in range(MOST_DEGREE + 1)]
        degrees = np.where(D.any(axis=-1), 0, np.minimum(degrees, MOST_DEGREE) - (law.time_gap > 0))
        # Where the control has feedthrough to e, a lower bandwidth holds back the rate of y.
        e[1] = np.where((degrees == 0)[..., None], y[1], e[1])
        self.degrees = np.maximum(degrees, 1)
        self.errors = [X * np.sqrt(comb(self.degrees, k))[..., None] for k, X in enumerate(e)]

    def gains(self, omega: float, shape: Shape) -> Stack:
        """Return the gains in the user's units, or NaN. ω is in radians per unit of time."""
        A, B, _, C, D = self.plant.loops
        n = self.n
        bandwidth = omega * self.period
        order = A.shape[-1]
        pencil = np.exp(min(bandwidth, 1) * TURN) * np.eye(n) - A[:, :n, :n]
        states = stacks.solve(pencil, B[:, :n] + 0j)
        moves = np.abs(C[..., :n] @ states + D)
        units = moves.max(axis=-1, keepdims=True, initial=1e-150)  # of the outputs
        errors = [X / units / omega**k for k, X in enumerate(self.errors)]
        cost = sum(X.mT @ X for X in errors) + np.zeros((1, 1, 1))
        efforts = np.maximum(((moves / units) ** 2).sum(axis=-2), 1e-6)
        cost[:, order:, order:] += shape.effort * stacks.from_diagonal(efforts)
        for mode, integrals in self.integrals:
            # At a quick mode the error costs more, through its derivatives.
            relative = np.angle(mode) / bandwidth
            weight = (1 + relative**2) ** self.degrees[..., None] + shape.effort
            for level, h in enumerate(integrals, 1):
                h = h * np.sqrt(weight) / units * (shape.integral * bandwidth) ** level
                cost[:, n:order, n:order] += (h.conj().mT @ h).real
        Q = cost[:, :order, :order]
        S = cost[:, :order, order:]
        R = cost[:, order:, order:]
        # The cost is blind to the plant's zeros, so the recursion must start above an unstable one.
        # Each state is weighed by its own size, or the start would dwarf the cost of a long chain.
        sizes = np.ones(A.shape[:-1])
        sizes[:, :n] = np.abs(states).max(axis=-1, initial=1)
        start = stacks.from_diagonal(sizes**-2.0) * stacks.each(1e-9 * stacks.norm(R))
        return self.plant.user_gain(lqr_gain(A, B, R, S, riccati(A, B, Q, R, S, start)))
