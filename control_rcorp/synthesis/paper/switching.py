"""Theorem 2 on several graphs at once, with one Q and one Y for them all.

Then Q proves the loop stable under any switching among the graphs. Each graph has its own
multipliers Π, so the split form of `global_design` still loses nothing. But no Y can be eliminated
from several inequalities, so here it is a variable.
"""

from functools import partial

from control_rcorp.numerics import stacks
from control_rcorp.numerics.lmi import SemidefiniteProgram
from control_rcorp.numerics.local_loop import LocalLoop
from control_rcorp.proofs.robust import storage
from control_rcorp.support.types import Stack
from control_rcorp.synthesis.paper.coupled import solve_for_gains
from control_rcorp.synthesis.paper.cycles import Cycles, stacked_pair
from control_rcorp.synthesis.paper.rate_search import FeasiblePoint
from control_rcorp.synthesis.paper.transforms import FeedbackTransform


def solve_on_graphs(
    cycles: Cycles,
    alpha: float,
    transforms: list[FeedbackTransform],
    low_gain: bool = False,
) -> FeasiblePoint:
    """Solve for one radius. The `cycles` are those of the graphs' union."""
    program = SemidefiniteProgram()
    scaled, units = cycles.scaled(transforms)
    views = cycles.views(scaled, units)
    graphs = [topology.within(cycles.components) for topology in cycles.problem.topologies]
    Qs = [program.symmetric(len(view.A)) for view in views]
    Ys = [program.matrix(*view.B.T.shape) for view in views]
    for M in graphs:
        multipliers = [program.symmetric(2 * len(view.C)) for view in views]
        for view, *variables in zip(views, Qs, Ys, multipliers, strict=True):
            program.require(partial(_decrease, view, alpha), *variables)
        cycles.require_coupling(program, multipliers, M)
    changes, values = solve_for_gains(program, cycles.solver, Qs, Ys, low_gain)
    return cycles.checked(scaled, changes, values, alpha, graphs)


def _decrease(loop: LocalLoop, alpha: float, Q: Stack, Y: Stack, Pi: Stack) -> Stack:
    A, B = stacked_pair(loop, alpha)
    closed = A @ Q + B @ Y
    return stacks.block([[storage(Q, Pi, loop.Bf, alpha), closed], [closed.mT, Q]])
