"""What the LMIs of several agents share: the split form of the structured Lyapunov inequality.

Agent i gets a symmetric 2p by 2p multiplier Π_i, and its own inequality holds the matrix
`proofs.robust.storage`. One inequality, Σ J_iᵀ Π_i J_i ≺ 0, then couples the agents. J_i stacks
block row i of I and block row i of Mᵀ ⊗ I, so an agent and its out-neighbours form a clique.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import scipy.sparse as sp

from control_rcorp.model.topology import Component, joined
from control_rcorp.network.problem import Problem
from control_rcorp.numerics import stacks
from control_rcorp.numerics.cliques import clique_tree
from control_rcorp.numerics.lmi import SemidefiniteProgram, Variable
from control_rcorp.numerics.local_loop import LocalLoop
from control_rcorp.numerics.solvers import Solver
from control_rcorp.proofs.structured import StructuredProof
from control_rcorp.support.types import Array, Sparse
from control_rcorp.synthesis.paper.rate_search import FeasiblePoint
from control_rcorp.synthesis.paper.transforms import (
    FeedbackTransform,
    all_moved,
    from_lqr,
    from_small_gain,
    output_units,
)

FALLBACK_BYTES = 5e7  # for an LMI that is only a fallback: about a second a solve


class Cycles:
    """Strongly connected components, without the edges between them, which cannot destabilise.

    `orders` lists the orders of the inequalities of single agents, by default those of the
    global design. They are checked against the memory limit before any other work.
    """

    def __init__(
        self,
        problem: Problem,
        components: Sequence[Component],
        solver: Solver,
        orders: Sequence[int] = (),
    ) -> None:
        self.problem = problem
        self.components = components
        self.solver = solver
        self.agents, self.M = joined(components)
        states = [problem.agents[i].order for i in self.agents]
        of_blocks = orders or [d for n in states for d in (n, n + problem.p, n + problem.p)]

        def check(sizes: list[int]) -> None:
            solver.require_room([*of_blocks, *(problem.p * size for size in sizes)])

        receivers = sp.lil_array(self.M.T).rows
        self.has_edges = (self.M + self.M.T).sum(axis=0) > 0
        self.senders = np.flatnonzero(self.has_edges).tolist()
        self.tree = clique_tree([[k, *receivers[k]] for k in self.senders], check)
        check([len(clique.members) for clique in self.tree.values()])
        self.loops = [problem.agents[i].loop() for i in self.agents]

    def starts(self, alpha: float) -> Iterator[list[FeedbackTransform]]:
        """Yield transforms to try for this radius."""
        if alpha == 1:
            yield from_lqr(self.problem, self.agents)
        peak = min(component.loop_peak for component in self.components)
        yield from_small_gain(self.problem, self.agents, peak, alpha)

    def scaled(
        self, transforms: Sequence[FeedbackTransform]
    ) -> tuple[list[FeedbackTransform], list[Array]]:
        """Return each agent's transform with its inputs normalised, and its output units."""
        common = output_units(self.loops, transforms)
        # The outputs of an agent on no cycle do not affect stability.
        units = [common if has_edges else common[:0] for has_edges in self.has_edges]
        views = self.views(transforms, units)
        return list(map(FeedbackTransform.with_unit_inputs, transforms, views)), units

    def views(
        self, transforms: Sequence[FeedbackTransform], units: Sequence[Array]
    ) -> list[LocalLoop]:
        """Return each agent's transformed loop."""
        Ks, Ls, inputs = zip(*transforms, strict=True)
        return stacks.in_stacks(LocalLoop.transformed, self.loops, Ks, Ls, inputs, units)

    def require_coupling(
        self, program: SemidefiniteProgram, multipliers: Sequence[Variable], M: Sparse
    ) -> None:
        """Add the coupling inequality, one clique at a time, with a free matrix on each overlap.

        M has weights on the components' edges, or on some of them.
        """
        columns = sp.lil_array(M.T)
        p = self.problem.p
        pieces: dict[int, list[tuple[float, Array, Variable]]] = {key: [] for key in self.tree}

        def rows(key: int, vertices: Sequence[int]) -> Array:
            members = self.tree[key].members
            return np.eye(len(members))[[members.index(vertex) for vertex in vertices]]

        for key, clique in self.tree.items():
            for i in (self.senders[term] for term in clique.terms):
                J = np.vstack([rows(key, [i]), columns.data[i] @ rows(key, columns.rows[i])])
                pieces[key].append((-1, J, multipliers[i]))
            if clique.parent is not None:
                overlap = program.symmetric(p * len(clique.shared))
                pieces[key].append((1, rows(key, clique.shared), overlap))
                pieces[clique.parent].append((-1, rows(clique.parent, clique.shared), overlap))
        for terms in pieces.values():
            signs, Js, variables = zip(*terms, strict=True)
            maps = Js if p == 1 else [np.kron(J, np.eye(p)) for J in Js]
            program.require(partial(_signed_sum, signs, maps), *variables)

    def checked(
        self,
        transforms: Sequence[FeedbackTransform],
        changes: Sequence[Array],
        Qs: Sequence[Array],
        alpha: float,
        graphs: Sequence[Sparse] = (),
    ) -> FeasiblePoint:
        """Return a solution that passes the paper's Lyapunov inequality, on the user's matrices."""
        moved = all_moved(transforms, changes, Qs)
        channels = [loop.closed(X.K) for loop, X in zip(self.loops, moved, strict=True)]
        factors = [transform.L for transform in moved]
        proofs = StructuredProof.find(self.components, channels, factors, alpha, graphs)
        if proofs is None:
            raise self.solver.failure()
        return FeasiblePoint(moved, proofs)


def stacked_pair(loop: LocalLoop, alpha: float) -> tuple[Array, Array]:
    """Return Ã = [A/α; C] and B̃ = [B/α; D]."""
    pairs = (loop.A, loop.C), (loop.B, loop.D)
    A, B = (np.concatenate([top / alpha, bottom], axis=-2) for top, bottom in pairs)
    return A, B


def _signed_sum(signs: Sequence[float], maps: Sequence[Array], *values: Array) -> Array:
    terms = (sign * J.T @ X @ J for sign, J, X in zip(signs, maps, values, strict=True))
    return np.asarray(sum(terms))
