"""The robust design: one gain for every plant between an agent's corner models."""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor

import control as ct

from control_rcorp.model.conditions import plant_failures, refuse, solvable
from control_rcorp.model.network import Network
from control_rcorp.model.problem import Problem
from control_rcorp.numerics import stacks
from control_rcorp.numerics.solvers import Solver
from control_rcorp.proofs.certificate import Certificate, proved_amplification
from control_rcorp.proofs.robust import Hull
from control_rcorp.regulator import Regulator, designed
from control_rcorp.small_gain.goal import Goal
from control_rcorp.support import arguments
from control_rcorp.support.guard import guarded
from control_rcorp.support.workers import Workers
from control_rcorp.synthesis.engines.hull import solve_hulls


@guarded
def design_robust(
    network: Network,
    models: Sequence[Sequence[ct.StateSpace]] | Mapping[int, Sequence[ct.StateSpace]],
    *,
    max_radius: float | None = None,
    solver: str | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> Regulator:
    """Design gains that are certified for every plant between each agent's corner models.

    The certificate covers the convex hull of the corners and the nominal plant, for each agent
    independently, and for constant parameters. The hull is of the discrete matrices, so a range
    of a physical parameter may need corners inside the range too.

    Parameters
    ----------
    network : Network
        The problem, with the nominal plants.
    models : sequence or mapping
        ``models[i]`` lists the corners of agent i, as `control.StateSpace` in the nominal basis.
        An agent that is left out, or has none, is certain.
    max_radius : float, optional
        The radius to certify on the whole hull. By default the rate is two thirds of the best.
    solver : str, optional
        As in `design_global`.
    executor, progress : optional
        As in `design`.

    Returns
    -------
    Regulator
        Its `radius_bound` and `amplification_bound` hold on the whole hull.

    Examples
    --------
    >>> network = rc.Network([rc.agent(0.9, 1, 1)] * 2, rc.Graph.ring(2), rc.Exosystem.constant())
    >>> corners = [rc.agent(0.9, gain, 1) for gain in (0.5, 2)]
    >>> rc.design_robust(network, [corners, corners]).is_stable
    True
    """
    goal, chosen = Goal.checked(max_radius), Solver.checked(solver)
    workers = Workers.checked(executor, progress)
    problem = solvable(network)
    gains, proofs = solve_hulls(problem, _hulls(problem, models), goal, chosen, workers)
    bound = proved_amplification(proofs, problem.topology)
    notes = ["These bounds hold for every plant in the hull of the corners."]
    return designed(network, gains, "robust", Certificate(proofs, amplification=bound), notes)


def _hulls(problem: Problem, models: object) -> list[Hull]:
    hulls, plants = [], []
    for i, given in enumerate(arguments.one_each(models, "models", len(problem))):
        single = isinstance(given, ct.InputOutputSystem)
        systems = (
            given if isinstance(given, Iterable) and not single else [given] * (given is not None)
        )
        own = [problem.variant(i, s, f"Corner {k} of agent {i}") for k, s in enumerate(systems)]
        distinct = {stacks.fingerprint(*plant[:4]): plant for plant in [problem.plants[i], *own]}
        hulls.append(Hull.of(list(distinct.values()), problem.members[i].model))
        plants += [(i, plant) for plant in own]
    refuse(plant_failures(problem, plants), "A corner model cannot be regulated.\n")
    return hulls
