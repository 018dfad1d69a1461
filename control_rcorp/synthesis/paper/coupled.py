"""Theorem 2 for plants that act on each other: [Q, (AQ + BY)/α; *, Q] ≻ 0 with the whole A and B.

Q and Y are still block diagonal, but the inequality no longer splits by agent.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from control_rcorp.errors import SizeError
from control_rcorp.network.problem import Problem
from control_rcorp.numerics import contraction, stacks
from control_rcorp.numerics.lmi import SemidefiniteProgram, Variable
from control_rcorp.numerics.solvers import Solver
from control_rcorp.numerics.sparse import block_diagonal
from control_rcorp.proofs.structured import StructuredProof
from control_rcorp.support.types import Array, Stack
from control_rcorp.synthesis.paper.rate_search import FeasiblePoint, meet
from control_rcorp.synthesis.paper.transforms import (
    FeedbackTransform,
    all_moved,
    from_lqr,
    from_small_gain,
)
from control_rcorp.synthesis.specification import RateSpecification

MOST_STATES = 50  # the memory of a dense inequality grows with the fourth power of its order


def solve_as_a_whole(problem: Problem, solver: Solver, spec: RateSpecification) -> FeasiblePoint:
    """Design all the agents by one dense inequality."""
    agents = range(len(problem))
    A, B, *_ = problem.pair()
    if (order := sum(agent.order for agent in problem.agents)) > MOST_STATES:
        raise SizeError(
            f"With its internal models this coupled plant has {order:,} states, and its LMI may "
            f"have {MOST_STATES}. Use design, which needs none."
        )

    def starts(alpha: float) -> list[list[FeedbackTransform]]:
        return [from_lqr(problem, agents), from_small_gain(problem, agents, np.inf, alpha)]

    solve = partial(_solve_at, problem, A.toarray(), B.toarray(), solver)
    return meet(spec, solve, starts, with_low_gain=partial(solve, low_gain=True))


def _solve_at(
    problem: Problem,
    A: Array,
    B: Array,
    solver: Solver,
    alpha: float,
    transforms: list[FeedbackTransform],
    low_gain: bool = False,
) -> FeasiblePoint:
    """Solve for one radius. A `low_gain` solution stays near the gains of the transforms."""
    K, L, inputs = (block_diagonal(X).toarray() for X in zip(*transforms, strict=True))
    inverse = contraction.basis_inverse(L)
    A = inverse @ (A - B @ K) @ L
    B = inverse @ B @ inputs
    sizes = np.linalg.norm(B, axis=0).clip(1e-300)
    B = B / sizes
    program = SemidefiniteProgram()
    Qs = [program.symmetric(agent.order) for agent in problem.agents]
    Ys = [program.matrix(agent.controls, agent.order) for agent in problem.agents]

    def inequality(*values: Stack) -> Stack:
        Q = _diagonal(values[: len(Qs)])
        Y = _diagonal(values[len(Qs) :])
        closed = (A @ Q + B @ Y) / alpha
        return stacks.block([[Q, closed], [closed.mT, Q]])

    program.require(inequality, *Qs, *Ys)
    changes, values = solve_for_gains(program, solver, Qs, Ys, low_gain)
    sizes_by_agent = np.split(sizes, np.cumsum([agent.controls for agent in problem.agents])[:-1])
    changes = [K / size[:, None] for K, size in zip(changes, sizes_by_agent, strict=True)]
    moved = all_moved(transforms, changes, values)
    proofs = StructuredProof.find_all(problem, [t.K for t in moved], [t.L for t in moved], alpha)
    if proofs is None:
        raise solver.failure()
    return FeasiblePoint(moved, proofs)


def solve_for_gains(
    program: SemidefiniteProgram,
    solver: Solver,
    Qs: Sequence[Variable],
    Ys: Sequence[Variable],
    low_gain: bool,
) -> tuple[list[Array], list[Array]]:
    """Return each agent's gain -Y Q⁻¹ and its Q. `low_gain` minimises the sum of the ‖Y‖₂."""
    if low_gain:
        for Y in Ys:
            program.minimize(size := program.symmetric(1))
            program.require(_norm_within, size, Y, margin=0)
    x = solver.solve(program)
    values = [Q.at(x) for Q in Qs]
    return [-stacks.solve(Q, Y.at(x).T).T for Q, Y in zip(values, Ys, strict=True)], values


def _norm_within(size: Stack, Y: Stack) -> Stack:
    m, n = Y.shape[-2:]
    return stacks.block([[size * np.eye(m), Y], [Y.mT, size * np.eye(n)]])


def _diagonal(blocks: tuple[Stack, ...]) -> Stack:
    count = range(len(blocks))
    return stacks.block([[blocks[i] if i == j else None for j in count] for i in count])
