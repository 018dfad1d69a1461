"""The regulator equations of Francis, for one agent."""

from typing import NamedTuple

import control as ct
import numpy as np

from control_rcorp.errors import ConditionError
from control_rcorp.model.exosystem import Exosystem
from control_rcorp.model.graph import Graph
from control_rcorp.network.network import Network, problem_of
from control_rcorp.numerics.francis import solve_regulator_equations
from control_rcorp.numerics.scaling import natural_units
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Array

RESIDUAL = 1e-12  # relative to the terms of an equation; a zero as near as this is exact


class SteadyState(NamedTuple):
    """The state X v and the control U v on which the error is zero."""

    X: Array
    U: Array


@guarded
def regulator_equations(agent: ct.StateSpace, exosystem: Exosystem) -> SteadyState:
    """Solve X A₀ = A X + B U + E and C X + D U + H = F.

    On x = X v and u = U v the agent's output is its reference F v, whatever its disturbances do.

    Parameters
    ----------
    agent : StateSpace
        A discrete plant. Its ``exo`` inputs give E and H.
    exosystem : Exosystem
        It gives A₀ and F.

    Returns
    -------
    X, U : ndarray
        Where there are many solutions, spare controls share the work.

    Raises
    ------
    ConditionError
        If there is none, as where a zero of the plant is a mode of the exosystem.

    See Also
    --------
    check_conditions, Regulator.steady_state

    Examples
    --------
    >>> X, U = rc.regulator_equations(rc.agent(0.5, 2, 1), rc.Exosystem.constant())
    >>> X.round(9), U.round(9)
    (array([[1.]]), array([[0.25]]))
    """
    problem = problem_of(Network([agent], Graph.chain(1), exosystem))
    A, B, C, D, E, H = problem.plants[0]
    A0 = problem.leader.A0
    F = problem.agents[0].F - H
    (X,), (U,) = solve_regulator_equations(A[None], B[None], C[None], D[None], A0, E, F)
    # A state that should rest has only rounding in its own terms, so each is taken at its size.
    sizes = [size[:, None] for size in natural_units(A, B, C, D)]
    largest = max(np.abs(Z / size).max(initial=0) for Z, size in zip((X, U), sizes, strict=True))
    system = np.block([[A, B], [C, D]])
    right = np.vstack([X @ A0 - E, F])
    allowed = RESIDUAL * (largest * np.abs(system) @ np.vstack(sizes) + np.abs(right))
    is_solved = (np.abs(system @ np.vstack([X, U]) - right) <= allowed).all()
    if not (is_solved and RESIDUAL * largest <= np.abs(np.vstack([E / sizes[0], F])).max()):
        raise ConditionError(
            "The regulator equations have no solution: the plant has a zero at a mode of the "
            "exosystem, or fewer controls than outputs. check_conditions names the mode."
        )
    return SteadyState(X, U)
