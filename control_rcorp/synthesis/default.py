"""The design to call first."""

from __future__ import annotations  # keeps ArrayLike short in help()

from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from control_rcorp.claims.tracking import explaining
from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.model.graph import Graph, checked_amplification
from control_rcorp.network.conditions import solvable
from control_rcorp.network.goals import Goals, read_goals
from control_rcorp.network.network import Network, with_graphs
from control_rcorp.network.problem import Problem
from control_rcorp.numerics.fallback import first_success
from control_rcorp.regulator import Regulator, designed
from control_rcorp.support.attempts import AttemptLog
from control_rcorp.support.types import PerAgent
from control_rcorp.support.workers import Workers, progress_bar
from control_rcorp.synthesis.cascade import solve_any_units
from control_rcorp.synthesis.coupled.design import Descent, GoalDescent, coupled_certificate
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
    require_start_up,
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

    Plants that act on each other are designed together, by descent on all their gains. That bounds
    no amplification, and uses no `executor`.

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
        Spreads the agents over workers. The gains are the same as without. The search for the three
        goals gains from it only under `Relay` without cohesion, from some thousands of agents.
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
    graphs, problem = with_graphs(solvable(network, following=True, coupled=True), also_on)
    goals, log = read_goals(problem, settling_time, input_limit, delay_margin), AttemptLog()
    if goals is not None:
        require_compatible(spec)
    request = _Request(
        problem, goals, spec, Q, R, np.inf if problem.following else allowed, workers, log
    )
    if problem.interaction:
        result = request.coupled()
    elif problem.following and Q is None and R is None and not spec.fastest:
        result = request.platoon()
    else:
        result = request.by_small_gain() if goals is None else request.tuned(goals)
    return designed(network, *result, log.attempts, goals, also_on=graphs)


class _Request(NamedTuple):
    """The checked arguments of `design`, with a method for each way to meet them."""

    problem: Problem
    goals: Goals | None
    spec: RateSpecification
    Q: object
    R: object
    amplification: float
    workers: Workers
    log: AttemptLog

    def by_small_gain(self) -> Result:
        def solve(spec: RateSpecification, allowed: float) -> Result:
            design = SmallGainDesign(self.problem, spec, self.Q, self.R, self.workers, self.log)
            return solve_any_units(design, allowed)

        result = standing_loss(self.problem, solve, self.spec, self.amplification, self.log)
        if self.problem.following:
            loop = ClosedLoop.of(self.problem, result.gains)
            return result._replace(certificate=cascade_certificate(loop, self.spec.limit))
        return result

    def tuned(self, goals: Goals) -> Result:
        problem, limit, allowed = self.problem, self.spec.limit, self.amplification
        weights, notes = read_weights(problem, self.Q, self.R)
        layout = layout_of(problem, weights)
        scopes = [True, False] if problem.others else [False]  # of the start-up: each graph, or one

        def search(goals: Goals) -> Tuned:
            def attempt(on_each_graph: bool) -> Tuned:
                del scopes[: scopes.index(on_each_graph)]  # it would fail for a shorter time too
                demands = Constraints(layout, goals, limit, allowed, on_each_graph=on_each_graph)
                return tune(demands, goals, weights, self.workers, self.log)

            # A graph that has lost links may be too slow for the goals. The summary then says so.
            return first_success(attempt, tuple(scopes))

        loop, own_notes, _ = in_time_despite_loss(search, goals)
        certificate = (
            cascade_certificate(loop, limit)
            if problem.following
            else certificate_of(loop, limit, allowed, self.workers)
        )
        if not (certificate.amplification or np.inf) <= allowed:
            notes.append(f"max_amplification={allowed:g} was given up, to meet the goals.")
        return Result(loop.gains, "tuned", certificate, own_notes + notes)

    def platoon(self) -> Result:
        search = partial(platoon_gains, self.problem, max_radius=self.spec.limit, log=self.log)
        loop, notes, _ = in_time_despite_loss(search, self.goals) if self.goals else search(None)
        return Result(loop.gains, "following", cascade_certificate(loop, self.spec.limit), notes)

    def coupled(self) -> Result:
        problem, (weights, notes) = self.problem, read_weights(self.problem, self.Q, self.R)
        with progress_bar("Descending", None, self.workers.progress) as advance:
            descent = Descent(layout_of(problem, weights), self.spec, self.log, advance)

            def solve(spec: RateSpecification, _: float) -> Result:
                gains = descent.loop.blocks(descent.by_cost(spec, self.Q, self.R, weights))
                certificate = coupled_certificate(ClosedLoop.of(problem, gains), spec.limit)
                return Result(gains, "coupled", certificate, [])

            if self.goals is None:
                return standing_loss(problem, solve, self.spec, np.inf, self.log)
            require_start_up(descent.layout)
            loop, own_notes, _ = in_time_despite_loss(
                lambda goals: GoalDescent(descent, goals).run(weights), self.goals
            )
        certificate = coupled_certificate(loop, self.spec.limit)
        return Result(loop.gains, "coupled", certificate, own_notes + notes)
