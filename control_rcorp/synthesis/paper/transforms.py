"""Feedback transformations under which an agent's LMI is well scaled.

Each is a gain that roughly works and a basis in which its Lyapunov matrix is I. An LMI is solved
for the change from that gain, in that basis. That leaves its feasibility as it is, but not the
solver's accuracy, and the transforms here do not depend on the user's units.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from control_rcorp.network.problem import Problem
from control_rcorp.numerics import contraction, stacks
from control_rcorp.numerics.fallback import first_success_each
from control_rcorp.numerics.local_loop import LocalLoop
from control_rcorp.support.types import Array
from control_rcorp.support.workers import Workers
from control_rcorp.synthesis.small_gain import settings
from control_rcorp.synthesis.small_gain.hinfinity import CandidateGain, with_weights
from control_rcorp.synthesis.small_gain.plant import (
    AgentStack,
    GeneralisedPlant,
    design_by_stack,
)

LQR_RATE = 0.01  # of the LQR transforms; a higher one makes their basis ill-conditioned

Method = Callable[[GeneralisedPlant], CandidateGain]


class FeedbackTransform(NamedTuple):
    """The change of variables ξ = Lξ' and u = -Kξ + inputs · u', for one agent or a stack."""

    K: Array
    L: Array
    inputs: Array

    @classmethod
    def fixed(cls, K: Array, L: Array) -> "FeedbackTransform":
        """Return a transform with no inputs, under which an LMI can only certify K."""
        return cls(K, L, np.zeros((len(K), 0)))

    def with_unit_inputs(self, view: LocalLoop) -> "FeedbackTransform":
        """Make one agent's inputs orthonormal in its transformed loop, and drop redundant ones."""
        _, sizes, directions = np.linalg.svd(np.vstack([view.B, view.D]), full_matrices=False)
        keep = sizes > 1e-12 * sizes.max(initial=0)
        return self._replace(inputs=self.inputs @ directions[keep].T / sizes[keep])

    def moved(self, K: Array, Q: Array) -> "FeedbackTransform":
        """Return the transform of a gain u' = -Kξ' and a Lyapunov matrix Q given in this one."""
        gain = self.K + self.inputs @ K @ contraction.basis_inverse(self.L)
        return FeedbackTransform(gain, self.L @ stacks.cholesky(Q).mT, self.inputs)


def typical_size(matrices: Sequence[Array]) -> float:
    """Return a common scale for a homogeneous solution, so that transforms do not drift in size."""
    return float(np.mean([np.trace(Q) / max(1, len(Q)) for Q in matrices])) or 1.0


def all_moved(
    transforms: Sequence[FeedbackTransform], gains: Sequence[Array], Qs: Sequence[Array]
) -> list[FeedbackTransform]:
    """Return each transform `moved` to its part of one homogeneous solution."""
    size = typical_size(Qs)
    return stacks.in_stacks(FeedbackTransform.moved, transforms, gains, [Q / size for Q in Qs])


def output_units(loops: Sequence[LocalLoop], transforms: Sequence[FeedbackTransform]) -> Array:
    """Return units, common to the agents, in which w and y have equal weight once transformed."""

    def log_ratio(loop: LocalLoop, transform: FeedbackTransform) -> Array:
        _, Bf, C = loop.closed(transform.K).in_basis(transform.L)
        return np.log(np.linalg.norm(C, axis=-1) / np.linalg.norm(Bf, axis=-2))

    logs = stacks.in_stacks(log_ratio, loops, transforms)
    return np.exp(np.nan_to_num(np.array(logs), posinf=0, neginf=0).mean(axis=0) / 2)


def from_lqr(problem: Problem, agents: Sequence[int]) -> list[FeedbackTransform]:
    """Return transforms from one LQR design each, which halves the time of a small LMI."""

    def lqr(plant: GeneralisedPlant) -> CandidateGain:
        ones = np.ones(len(plant.states))
        weighted = with_weights(plant, 0.1 * ones, np.inf * ones)
        return weighted.solve(weighted.costly, LQR_RATE * ones, np.inf * ones)

    return _from_first(problem, agents, lambda _: [lqr])


def from_small_gain(
    problem: Problem, agents: Sequence[int], peak: float, alpha: float
) -> list[FeedbackTransform]:
    """Return transforms from low-gain small-gain designs, which often satisfy the LMI already."""

    def design(gamma: float, radius: float, plant: GeneralisedPlant) -> CandidateGain:
        gammas = np.full(len(plant.states), gamma)
        if radius < 1:
            return settings.low_gain(plant, gammas, radius)
        return settings.balanced(plant, gammas)

    def methods(growth: float) -> list[Method]:
        modest = settings.MODEST_PEAK * growth
        gammas = [max(peak, 1 + 1e-9), modest, np.inf] if peak < modest else [modest, np.inf]
        return [partial(design, gamma, r) for r in sorted({alpha, 1}) for gamma in gammas]

    return _from_first(problem, agents, methods)


def _from_first(
    problem: Problem, agents: Sequence[int], methods: Callable[[float], list[Method]]
) -> list[FeedbackTransform]:
    """Use the first method that gives each agent a gain. They may depend on its largest mode."""

    def design(stack: AgentStack) -> Iterator[FeedbackTransform]:
        plant = stack.generalised_plant()
        gains = np.zeros_like(plant.loops.B.mT)
        bases = stacks.from_diagonal(np.ones_like(plant.states))  # natural units, if all else fails

        def found(which: Array, method: Method) -> Array:
            K, bound = method(plant.take(which))
            usable = stacks.finite(K) & stacks.finite(bound.L)
            gains[which[usable]], bases[which[usable]] = K[usable], bound.L[usable]
            return usable

        first_success_each(found, methods(plant.growth), np.arange(len(gains)))
        inputs = stacks.from_diagonal(plant.inputs)
        return map(FeedbackTransform, plant.user_gain(gains), plant.user_basis(bases), inputs)

    by_agent = design_by_stack(design, problem, dict.fromkeys(agents, ()), Workers())
    return [by_agent[i] for i in agents]
