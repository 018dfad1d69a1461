"""The regulator equations."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from control_rcorp.loop.assembly import state_order
from control_rcorp.loop.node import Node
from control_rcorp.model.leader import Leader
from control_rcorp.model.plant import Plant
from control_rcorp.model.problem import Problem
from control_rcorp.support.types import Array


def steady_state(problem: Problem, plants: Sequence[Plant], nodes: Sequence[Node]) -> Array:
    """Solve X A0 = A X + B for the lasting modes of a stable loop.

    Every error is zero in the steady state, so no agent hears anything and each has a small
    Sylvester equation of its own.
    """
    V, S, W = _lasting_part(problem.leader)
    blocks = []
    for node, plant, member in zip(nodes, plants, problem.members, strict=True):
        B = node.drive(plant, member.F) @ V
        X = np.zeros(B.shape, complex)
        for k in range(len(S)):
            X[:, k] = np.linalg.solve(S[k, k] * np.eye(len(B)) - node.A, B[:, k] - X @ S[:, k])
        blocks.append((X @ W).real)
    return np.vstack(blocks)[state_order(problem, [len(node.A) for node in nodes])]


def _lasting_part(leader: Leader) -> tuple[Array, Array, Array]:
    """Return V, a triangular S and W such that V S W is A0 without its decaying modes."""

    def lasts(value: complex) -> bool:
        upper = complex(value.real, abs(value.imag))
        return not min(leader.modes, key=lambda mode: abs(mode.value - upper)).decays

    T, U, k = scipy.linalg.schur(leader.A0, output="complex", sort=lasts)
    W = U.conj().T[:k]
    if 0 < k < len(T):
        W = W + scipy.linalg.solve_sylvester(T[:k, :k], -T[k:, k:], T[:k, k:]) @ U.conj().T[k:]
    return U[:, :k], T[:k, :k], W
