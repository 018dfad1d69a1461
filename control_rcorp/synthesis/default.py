"""The design to call first."""

from __future__ import annotations  # keeps ArrayLike short in help()

from concurrent.futures import Executor

from numpy.typing import ArrayLike

from control_rcorp.model.conditions import solvable
from control_rcorp.model.graph import checked_amplification
from control_rcorp.model.network import Network
from control_rcorp.regulator import Regulator, designed
from control_rcorp.small_gain.goal import Goal
from control_rcorp.support.guard import guarded
from control_rcorp.support.trail import Trail
from control_rcorp.support.types import PerAgent
from control_rcorp.support.workers import Workers
from control_rcorp.synthesis.engines.cascade import solve_any_units


@guarded
def design(
    network: Network,
    *,
    max_radius: float | None = None,
    fastest: bool = False,
    Q: PerAgent[ArrayLike] = None,
    R: PerAgent[ArrayLike] = None,
    max_amplification: float | None = 10,
    executor: Executor | None = None,
    progress: bool = True,
) -> Regulator:
    """Design a certified regulator, by the cheapest method that works.

    Every agent gets the small-gain design. One that fails tries again without the bound on
    amplification. If it still fails, its strongly connected component goes to the global LMI and
    then to the search, each only where it is small enough.

    Parameters
    ----------
    network : Network
        The problem.
    max_radius : float, optional
        A bound on the closed loop's spectral radius, met with a gentle gain. By default the
        design aims at a third of the best rate 1 - radius that it can certify.
    fastest : bool, optional
        Ask for the smallest radius that the method can certify. Such gains are fragile.
    Q, R : array_like or mapping, optional
        LQR weights on [x_i; z_i] and u_i: a matrix, its diagonal or a multiple of I, for all
        agents or by agent index. If one is missing it is I. The result is the LQR gain where the
        peak allows it, and else a gain near it.
    max_amplification : float or None, optional
        The largest gain from the reference to any agent's output, at any frequency. Where
        this and `max_radius` cannot both be met, this one gives way, and
        `Regulator.amplification_bound` shows it.
    executor : concurrent.futures.Executor, optional
        Spreads the agents over workers. The gains are the same as without.
    progress : bool, optional
        False turns the progress bar off. It shows only in a terminal or a notebook.

    Returns
    -------
    Regulator

    Raises
    ------
    ConditionError
        If `check_conditions` finds a failure.
    InfeasibleError
        If no method found a gain. The message says what was tried and how far it got.

    Examples
    --------
    >>> cars = [rc.plants.vehicle(lag, dt=0.1) for lag in (0.2, 0.3, 0.4)]
    >>> network = rc.Network(cars, rc.Graph.ring(3), rc.Exosystem.ramp(20, dt=0.1))
    >>> regulator = rc.design(network)
    >>> regulator.method, regulator.is_stable, regulator.amplification_bound < 10
    ('small_gain', True, True)
    """
    goal, workers = Goal.checked(max_radius, fastest), Workers.checked(executor, progress)
    allowed = checked_amplification(max_amplification)
    problem, trail = solvable(network), Trail()
    result = solve_any_units(problem, goal, Q, R, allowed, workers, trail)
    return designed(network, *result, trail.attempts)
