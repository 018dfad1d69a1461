"""Solves the slack inequality of `proofs.robust`, for one agent or for a component's agents."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from control_rcorp.numerics import stacks
from control_rcorp.numerics.lmi import SemidefiniteProgram, Variable
from control_rcorp.numerics.solvers import Solver
from control_rcorp.proofs.proof import Proof
from control_rcorp.proofs.robust import Polytope, RobustProof, peak_multiplier, slack_inequality
from control_rcorp.support.types import Array
from control_rcorp.synthesis.paper.cycles import Cycles
from control_rcorp.synthesis.paper.rate_search import SLOWEST, FeasiblePoint
from control_rcorp.synthesis.paper.transforms import FeedbackTransform, output_units, typical_size


class Target(NamedTuple):
    """A gain to keep or to stay near, and the weight that compares its controls."""

    K: Array
    R: Array
    fixed: bool = False  # whether only the gain itself will do


def orders(polytopes: Sequence[Polytope]) -> list[int]:
    """Return orders that account for the memory of these agents' inequalities."""
    # Every vertex shares G, which joins their blocks in the solver's linear system.
    shapes = [polytope.loops().Bf.shape for polytope in polytopes]
    return [2 * n + p for count, n, p in shapes for _ in range(2 * count)]


def solve_alone(
    polytope: Polytope,
    target: Target | None,
    solver: Solver,
    gamma: float,
    alpha: float,
    transforms: list[FeedbackTransform],
    near: bool = False,
) -> FeasiblePoint:
    """Solve for one agent, which the proof calls agent 0. With `near`, approach its target."""
    alpha = min(alpha, SLOWEST)
    nominal = polytope.loops().take(0)
    program = SemidefiniteProgram()
    p = len(nominal.C) if gamma < np.inf else 0
    units = np.full(p, np.exp(np.log(output_units([nominal], transforms)).mean()))
    tau = program.symmetric(1)
    program.require(lambda tau: tau, tau)
    Pi = Variable(tau.indices, peak_multiplier(gamma, p)[None])
    transform = transforms[0].with_unit_inputs(nominal.transformed(*transforms[0], units))
    recover = _require_vertices(
        program, 0, polytope, transform, units, Pi, alpha, gamma, target if near else None
    )

    moved, proof = recover(solver.solve(program), None)
    if proof is None:
        raise solver.failure()
    return FeasiblePoint([moved], [proof])


def solve_together(
    cycles: Cycles,
    polytopes: list[Polytope],
    targets: Sequence[Target | None],
    alpha: float,
    transforms: list[FeedbackTransform],
    near: bool = False,
) -> FeasiblePoint:
    """Solve for the agents of one component at once."""
    alpha = min(alpha, SLOWEST)
    program = SemidefiniteProgram()
    scaled, units = cycles.scaled(transforms)
    Pis = [program.symmetric(2 * len(of_agent)) for of_agent in units]
    agents = zip(cycles.agents, polytopes, scaled, units, Pis, strict=True)
    recoveries = [
        _require_vertices(program, *agent, alpha, None, target if near else None)
        for agent, target in zip(agents, targets, strict=True)
    ]
    cycles.require_coupling(program, Pis, cycles.M)

    x = cycles.solver.solve(program)
    size = typical_size([np.abs(Pi.at(x)) for Pi in Pis])
    moved, found = zip(*(recover(x, size) for recover in recoveries), strict=True)
    proofs = [proof for proof in found if proof is not None]
    if len(proofs) < len(found) or not RobustProof.settle(proofs, cycles.components[0]):
        raise cycles.solver.failure()
    return FeasiblePoint(list(moved), proofs)


def _require_vertices(
    program: SemidefiniteProgram,
    i: int,
    polytope: Polytope,
    transform: FeedbackTransform,
    units: Array,
    Pi: Variable,
    alpha: float,
    peak: float | None,
    target: Target | None,
) -> Callable[[Array, float | None], tuple[FeedbackTransform, Proof | None]]:
    """Add one agent's inequalities, and return the function that reads and checks a solution."""
    n = len(transform.L)
    m = transform.inputs.shape[1]
    loops = polytope.loops()
    G = program.matrix(n, n)
    Y = program.matrix(m, n)
    Ps = [program.symmetric(n) for _ in polytope.vertices]
    given = [] if m else [program.matrix(n, n + len(units))]  # F, which suits only a given gain
    views = loops.transformed(*transform, units)
    for k, P in enumerate(Ps):
        program.require(lambda P: P, P)
        program.require(partial(slack_inequality, views.take(k), alpha), G, Y, P, Pi, *given)
    if target is not None:
        _minimize_distance(program, transform, target, G, Y, Ps[0])

    def recover(x: Array, size: float | None) -> tuple[FeedbackTransform, Proof | None]:
        values = np.array([P.at(x) for P in Ps])
        L = transform.L
        both = np.tile(units, 2)
        mean = np.mean(values, axis=0)
        moved = transform.moved(
            -Y.at(x) @ stacks.inverse(G.at(x)), mean / (size or typical_size([mean]))
        )
        extra = {
            "G": L @ G.at(x) @ L.T,
            "Pi": stacks.symmetric(both[:, None] * Pi.at(x) * both),
            "corners": polytope.vertices,
        }
        for F in given:
            extra["F"] = L @ F.at(x) @ stacks.block([[L.T, None], [None, np.diag(units)]])
        P = stacks.symmetric(L @ values @ L.T)
        return moved, RobustProof.find(i, polytope, moved.K, P, extra, alpha, peak)

    return recover


def _minimize_distance(
    program: SemidefiniteProgram,
    transform: FeedbackTransform,
    target: Target,
    G: Variable,
    Y: Variable,
    P: Variable,
) -> None:
    """Minimise a bound t on (K - K₀)P(K - K₀)ᵀ, which holds since G + Gᵀ - P ⪯ GᵀP⁻¹G."""
    U = stacks.cholesky(target.R)
    gap = U @ (transform.K - target.K) @ transform.L
    inputs = U @ transform.inputs
    size = np.linalg.norm(np.hstack([gap, inputs]))

    def bound(t: Array, G: Array, Y: Array, P: Array) -> Array:
        change = (gap @ G - inputs @ Y) / size
        return stacks.block([[t * np.eye(len(U)), change], [change.mT, G + G.mT - P]])

    t = program.symmetric(1)
    program.require(bound, t, G, Y, P, margin=0)
    program.minimize(t)
