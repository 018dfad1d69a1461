"""The design to call first."""

from __future__ import annotations  # keeps ArrayLike short in help()

from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from control_rcorp.claims.tracking import explaining
from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.model.graph import Graph, checked_amplification
from control_rcorp.network.conditions import solvable
from control_rcorp.network.goals import Goals, read_goals
from control_rcorp.network.network import Network, with_graphs
from control_rcorp.numerics.fallback import first_success
from control_rcorp.regulator import Regulator, designed
from control_rcorp.support.attempts import AttemptLog
from control_rcorp.support.types import PerAgent
from control_rcorp.support.workers import Workers
from control_rcorp.synthesis.cascade import solve_any_units
from control_rcorp.synthesis.following.design import cascade_certificate, platoon_gains
from control_rcorp.synthesis.lossy import standing_loss
from control_rcorp.synthesis.small_gain.design import SmallGainDesign
from control_rcorp.synthesis.specification import RateSpecification, Result, network_for_weights
from control_rcorp.synthesis.tuning.certification import certificate_of
from control_rcorp.synthesis.tuning.constraints import Constraints
from control_rcorp.synthesis.tuning.tuner import (
    Tuned,
    in_time_despite_loss,
    layout_of,
    read_weights,
    require_compatible,
    tune,
)


@explaining
def design(
    network: Network,
    *,
    settling_time: float | None = None,
    input_limit: PerAgent[ArrayLike] = None,
    delay_margin: float | None = None,
    also_on: Sequence[Graph] | None = None,
    max_radius: float | None = None,
    fastest: bool = False,
    Q: PerAgent[ArrayLike] = None,
    R: PerAgent[ArrayLike] = None,
    max_amplification: float | None = 10,
    executor: Executor | None = None,
    progress: bool = True,
) -> Regulator:
    """Design a certified regulator, for an engineer's goals or by the cheapest method that works.

    For a real plant, give one or more of `settling_time`, `input_limit` and `delay_margin`. They
    are judged on the start-up: everything at rest, and the leader from its `v0`. The result also
    stands input gains from 0.7 to 1.4 and one sample of delay, and a step overshoots by 20% at
    most. Where a plant rules one of those out, the summary says so.

    Without any of the three, every agent gets the small-gain design, which aims at speed in
    samples. One that fails tries again without the bound on amplification. If it still fails, its
    strongly connected component goes to the global LMI and then to the search, each only where it
    is small enough.

    Under `Following`, it looks for a string-stable gain at about the pace of the time gap, and
    leaves that pace only as far as the goals ask. Where it finds none, the summary says so, with a
    time gap that would do. `Q`, `R` and `fastest` give the designs above instead, and
    `max_amplification` plays no part.

    On links that lose messages, the design slows down until it is stable in mean square.

    Parameters
    ----------
    network : Network
        The problem.
    settling_time : float, optional
        When every error must stay within 2% of the largest that its output showed, in the unit of
        dt. The gain is a gentle one, which settles no sooner than 0.7 of this if it can.
    input_limit : float, array_like or mapping, optional
        A bound on the size of each control during the start-up: one number, one for each control,
        or either by agent. Without `settling_time`, the gain is the quickest within it. The
        result carries these limits, as if from `add_limits`.
    delay_margin : float, optional
        A delay at every input that the network must stand, rounded up to whole samples. Alone, it
        gives a gentle gain that takes 1.5 times as long to settle as the quickest.
    also_on : list of Graph, optional
        What is left of the graph after links fail. The same gains are certified on each, held
        fixed. Tuned gains keep their goals and margins there, or the summary says what they miss.
    max_radius : float, optional
        A bound on the closed loop's spectral radius, met with a gentle gain. By default the
        design aims at a third of the best rate 1 - radius that it can certify.
    fastest : bool, optional
        Ask for the smallest radius that the method can certify. Such gains are fragile.
    Q, R : array_like or mapping, optional
        LQR weights on [x_i; z_i] and u_i: a matrix, its diagonal or a multiple of I, for all
        agents or by agent index. If one is missing it is I. The result is the LQR gain where the
        peak allows it, and else a gain near it. With the three goals above, Q and R say how the
        plant's states and controls compare, and the goals set their scale. Q may weigh x_i alone,
        and then z_i gets a weight under which it keeps pace with the plant. One number is always a
        multiple of I on all of [x_i; z_i].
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
        If no method found a gain. The message says what was tried and how far it got. For
        goals that cannot be met, it gives the best settling time found and what limits it.

    See Also
    --------
    regulation_info, add_observers, add_limits, design_robust, Links

    References
    ----------
    K. M. Gül and S. B. Sarsılmaz, "Robust Cooperative Output Regulation of Discrete-Time
    Heterogeneous Multi-Agent Systems", Theorems 1 and 2.

    Examples
    --------
    >>> cars = [rc.plants.vehicle(lag, dt=0.1) for lag in (0.2, 0.3, 0.4)]
    >>> network = rc.Network(cars, rc.Graph.ring(3), rc.Exosystem.constant(5, dt=0.1))
    >>> info = rc.regulation_info(rc.design(network, settling_time=60, input_limit=2.5))
    >>> 42 <= info.settling_time <= 60, bool(max(info.peak_inputs)[0] <= 2.5)
    (True, True)
    """
    spec, workers = (
        RateSpecification.checked(max_radius, fastest),
        Workers.checked(executor, progress),
    )
    allowed = checked_amplification(max_amplification)
    network = network_for_weights(network, Q)
    (graphs, problem), log = with_graphs(solvable(network, following=True), also_on), AttemptLog()
    goals = read_goals(problem, settling_time, input_limit, delay_margin)
    if problem.following and Q is None and R is None and not spec.fastest:
        search = partial(platoon_gains, problem, max_radius=spec.limit, log=log)
        loop, notes, _ = in_time_despite_loss(search, goals) if goals else search(None)
        certificate = cascade_certificate(loop, spec.limit)
        return designed(
            network,
            loop.gains,
            "following",
            certificate,
            notes,
            log.attempts,
            goals,
            also_on=graphs,
        )
    allowed = np.inf if problem.following else allowed
    if goals is None:

        def solve(spec: RateSpecification, allowed: float) -> Result:
            return solve_any_units(SmallGainDesign(problem, spec, Q, R, workers, log), allowed)

        result = standing_loss(problem, solve, spec, allowed, log)
        if problem.following:
            proof = cascade_certificate(ClosedLoop.of(problem, result.gains), spec.limit)
            result = result._replace(certificate=proof)
        return designed(network, *result, log.attempts, also_on=graphs)
    require_compatible(spec)
    weights, notes = read_weights(problem, Q, R)
    layout = layout_of(problem, weights)

    scopes = [True, False] if graphs else [False]  # of the start-up's goals: each graph, or one

    def tuned(goals: Goals) -> Tuned:
        def attempt(on_each_graph: bool) -> Tuned:
            del scopes[: scopes.index(on_each_graph)]  # what failed would fail for a shorter time
            demands = Constraints(layout, goals, spec.limit, allowed, on_each_graph=on_each_graph)
            return tune(demands, goals, weights, workers, log)

        # A graph that has lost links may be too slow for the goals. The summary then says so.
        return first_success(attempt, tuple(scopes))

    loop, own_notes, _ = in_time_despite_loss(tuned, goals)
    notes = own_notes + notes
    certificate = (
        cascade_certificate(loop, spec.limit)
        if problem.following
        else certificate_of(loop, spec.limit, allowed)
    )
    if not (certificate.amplification or np.inf) <= allowed:
        notes.append(f"max_amplification={allowed:g} was given up, to meet the goals.")
    return designed(
        network, loop.gains, "tuned", certificate, notes, log.attempts, goals=goals, also_on=graphs
    )
