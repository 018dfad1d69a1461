"""The LMI that certifies one gain on the convex hull of an agent's corner models.

With X = (A_o G + B_o Y)/α and W = C_o G + D Y, each corner c of an agent must satisfy

    [diag(P_c, 0) + HᵀΠH,  [X; W];  *,  G + Gᵀ - P_c] ≻ 0,    H = diag(B_fᵀ/α, I).

This is affine in the plant and in P_c, so it holds on the hull, with K = -Y G⁻¹. Agent by agent,
Π = τ · diag(-I, γ²I), which bounds the peak gain by γ. In the global form Π is free, and the
inequality of `numerics.coupling` ties the agents' multipliers together.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from control_rcorp.lmi.cycles import Cycles, typical_size
from control_rcorp.lmi.frames import Frame, output_units
from control_rcorp.lmi.rate_search import SLOWEST, Point
from control_rcorp.lmi.split import storage
from control_rcorp.numerics import contraction, stacks
from control_rcorp.numerics.lmi import Program, Variable
from control_rcorp.numerics.local_loop import LocalLoop
from control_rcorp.numerics.solvers import Solver
from control_rcorp.proofs.certificate import Proof
from control_rcorp.support.types import Array


def orders(corners: Sequence[LocalLoop]) -> list[int]:
    """Return orders that stand for the memory of one agent's inequalities."""
    # Every corner shares G, which joins their blocks in the solver's linear system.
    n, p = corners[0].Bf.shape
    return [2 * n + p] * 2 * len(corners)


def solve_alone(
    corners: list[LocalLoop],
    solver: Solver,
    gamma: float,
    alpha: float,
    frames: list[Frame],
    _: bool,
) -> Point:
    """Solve for one agent, whose first corner is the nominal plant."""
    alpha = min(alpha, SLOWEST)
    nominal, program = corners[0], Program()
    p = len(nominal.C) if gamma < np.inf else 0
    units = np.full(p, np.exp(np.log(output_units([nominal], frames)).mean()))
    tau = program.symmetric(1)
    program.require(lambda tau: tau, tau)
    Pi = Variable(tau.indices, np.diag(np.repeat([-1, gamma**2], p))[None])
    frame = frames[0].with_unit_inputs(nominal, units)
    recover = _require_corners(program, corners, frame, units, Pi, alpha)

    x = solver.solve(program)
    moved, proof = recover(x, None)
    if not (proof.margin > 0 and tau.at(x) > 0):
        raise solver.failure()
    return Point([moved], [proof._replace(peak=gamma)])


def solve_together(
    cycles: Cycles, corners: list[list[LocalLoop]], alpha: float, frames: list[Frame], _: bool
) -> Point:
    """Solve for the agents of a component at once."""
    alpha = min(alpha, SLOWEST)
    program, scaled = Program(), cycles.scaled(frames)
    Pis = [program.symmetric(2 * len(units)) for _, units in scaled]
    recoveries = [
        _require_corners(program, own, frame, units, Pi, alpha)
        for own, (frame, units), Pi in zip(corners, scaled, Pis, strict=True)
    ]
    cycles.coupling.require(program, dict(enumerate(Pis)))

    x = cycles.solver.solve(program)
    size = typical_size([np.abs(Pi.at(x)) for Pi in Pis])
    moved, proofs = zip(*(recover(x, size) for recover in recoveries), strict=True)
    if not (all(p.margin > 0 for p in proofs) and cycles.coupling.holds([Pi.at(x) for Pi in Pis])):
        raise cycles.solver.failure()
    named = [proof._replace(agents=(i,)) for i, proof in zip(cycles.agents, proofs, strict=True)]
    return Point(list(moved), named)


def _slack(loop: LocalLoop, alpha: float, G: Array, Y: Array, P: Array, Pi: Array) -> Array:
    XW = np.concatenate([(loop.A @ G + loop.B @ Y) / alpha, loop.C @ G + loop.D @ Y], axis=-2)
    return stacks.block([[storage(P, Pi, loop.Bf, alpha), XW], [XW.mT, G + G.mT - P]])


def _require_corners(
    program: Program,
    corners: Sequence[LocalLoop],
    frame: Frame,
    units: Array,
    Pi: Variable,
    alpha: float,
) -> Callable[[Array, float | None], tuple[Frame, Proof]]:
    """Add one agent's inequalities, and return the function that reads and checks a solution."""
    n, m = len(frame.L), frame.inputs.shape[1]
    G, Y, Ps = program.matrix(n, n), program.matrix(m, n), [program.symmetric(n) for _ in corners]
    for corner, P in zip(corners, Ps, strict=True):
        program.require(lambda P: P, P)
        program.require(partial(_slack, frame.view(corner, units), alpha), G, Y, P, Pi)

    def recover(x: Array, size: float | None) -> tuple[Frame, Proof]:
        values, L = [P.at(x) for P in Ps], frame.L
        mean = np.mean(values, axis=0)
        moved = frame.moved(
            -Y.at(x) @ stacks.inverse(G.at(x)), mean / (size or typical_size([mean]))
        )
        margins = []
        for corner, P in zip(corners, values, strict=True):
            view = frame._replace(K=moved.K).view(corner, units)
            matrix = _slack(view, alpha, G.at(x), np.zeros((m, n)), P, Pi.at(x))
            rounding = contraction.rounding(corner.closed(moved.K).A, L) / alpha
            margins += [stacks.definiteness(matrix) - rounding, stacks.definiteness(P)]
        margin = float(np.min(margins))
        both = np.tile(units, 2)
        extra = (("G", L @ G.at(x) @ L.T), ("Pi", both[:, None] * Pi.at(x) * both))
        P_user = tuple(L @ P @ L.T for P in values)
        return moved, Proof("robust", (), P_user, alpha, margin, None, extra)

    return recover
