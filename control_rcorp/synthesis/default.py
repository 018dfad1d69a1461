"""The design to call first."""

from __future__ import annotations  # keeps ArrayLike short in help()

from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from control_rcorp.claims.performance import Setup
from control_rcorp.claims.tracking import explaining
from control_rcorp.goals.goal import Goal
from control_rcorp.goals.specification import Specification, read_goals
from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.loop.reading import read_measured
from control_rcorp.model.graph import Graph, checked_amplification
from control_rcorp.network.conditions import regulable
from control_rcorp.network.network import Network, with_graphs
from control_rcorp.network.problem import Problem
from control_rcorp.proofs.certificate import whole_loop_kind
from control_rcorp.regulator import Regulator, bare_regulator, designed
from control_rcorp.support.attempts import AttemptLog
from control_rcorp.support.types import PerAgent
from control_rcorp.support.workers import Workers
from control_rcorp.synthesis.cascade import solve_any_units
from control_rcorp.synthesis.coupled import least_cost_design
from control_rcorp.synthesis.lossy import stable_under_loss
from control_rcorp.synthesis.small_gain.design import SmallGainDesign
from control_rcorp.synthesis.specification import (
    RateSpecification,
    Result,
    network_for_weights,
    weights_by_agent,
)
from control_rcorp.synthesis.tuning.certification import certificate_of
from control_rcorp.synthesis.tuning.lqr_family import LqrFamily, read_weights
from control_rcorp.synthesis.tuning.request import Request
from control_rcorp.synthesis.tuning.tuner import Tuned, tune


class LawDesign:
    """A law's own way to call the tuner, where the user gives no weights. The paper's has none."""

    method = "tuned"

    def tune(self, problem: Problem, request: Request) -> Tuned | None:
        """Return the tuned gains, or None to leave the design to the usual methods."""
        return None


@explaining
def design(
    network: Network,
    *,
    minimize: Goal | None = None,
    subject_to: Sequence[Goal] = (),
    measured: PerAgent[ArrayLike] = None,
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

    For a real plant, give goals: one from `rc.goals` to `minimize`, and any others under
    `subject_to`. `settling_time`, `input_limit` and `delay_margin` are short forms of three of
    them. Most plants need `goals.LoadError` under `goals.ControlNoise`, with their sensors as
    `measured`. Goals on the response to the leader are judged from rest, and from its `v0`. By
    default the result is also stable with input gains from 0.7 to 1.4 and one sample of delay, has
    a disk margin of 35 degrees, and overshoots by 20% at most unless only loads are asked about.
    These defaults give way to your goals, and the summary's table shows each that did.

    Without any goal, every agent gets the small-gain design, which aims at speed in
    samples. One that fails tries again without the bound on amplification. If it still fails, its
    strongly connected component goes to the global LMI and then to the search, each only where it
    is small enough.

    Under `Following`, it looks for a string-stable gain at about the bandwidth of the time gap, and
    leaves that only as far as the goals ask. Where it finds none, the summary says so, with a
    time gap that would do. `Q`, `R` and `fastest` give the designs above instead, and
    `max_amplification` plays no part.

    Plants that act on each other are designed together, by descent on all their gains. That bounds
    no amplification, and uses no `executor`.

    On links that lose messages, the design slows down until it is stable in mean square.

    Parameters
    ----------
    network : Network
        The problem.
    minimize : Goal, optional
        The goal to make as good as the search can. Its own limit plays no part. By default that is
        the settling time or, where that or a load error has a limit, the noise in the controls.
    subject_to : list of Goal, optional
        Goals with limits. They are met, or the design is refused. On the graphs of `also_on` and
        under loss they may be missed, and the summary then says so.
    measured : "outputs", array_like or mapping, optional
        What the agents sense: their outputs, or m = measured · x. An agent that a mapping leaves
        out senses its output. Each then gets an observer, which is tuned with its gain, and every
        goal is judged with it in place. The control uses the present measurement, unless that is an
        output with feedthrough. By default the whole state is known.
    settling_time : float, optional
        When every error must stay within 2% of the largest that its output showed, in the unit of
        dt. The gain is a low one, which settles no sooner than 0.7 of this if it can.
    input_limit : float, array_like or mapping, optional
        A bound on the size of each control during the response: one number, one for each control,
        or either by agent. Without `settling_time`, the gain is the quickest within it. The
        result carries these limits, as if from `add_limits`.
    delay_margin : float, optional
        The least delay margin, for a delay at every input, rounded up to whole samples. Alone, it
        gives a low gain that takes 1.5 times as long to settle as the quickest.
    also_on : list of Graph, optional
        What is left of the graph after links fail. The same gains are certified on each, held
        fixed. Tuned gains keep their goals and margins there, or the summary says what they miss.
    max_radius : float, optional
        A bound on the closed loop's spectral radius, met with a low gain. By default the
        design aims at a third of the best rate 1 - radius that it can certify.
    fastest : bool, optional
        Ask for the smallest radius that the method can certify. Such gains are fragile.
    Q, R : array_like or mapping, optional
        LQR weights on [x_i; z_i] and u_i: a matrix, its diagonal or a multiple of I, for all
        agents or by agent index. If one is missing it is I. The result is the LQR gain where the
        peak allows it, and else a gain near it. With goals, Q and R say how the
        plant's states and controls compare, and the goals set their scale. Q may weigh x_i alone,
        and then z_i gets a weight under which it is as quick as the plant. One number is always a
        multiple of I on all of [x_i; z_i].
    max_amplification : float or None, optional
        The largest gain from the reference to any agent's output, at any frequency. Where
        this and `max_radius` cannot both be met, this one gives way, and
        `Regulator.amplification_bound` shows it.
    executor : concurrent.futures.Executor, optional
        Spreads the agents over workers. The gains are the same as without. The search for
        goals gains from it only under `Relay` without cohesion, from some thousands of agents.
    progress : bool, optional
        False turns the progress bar off. It shows only in a terminal or a notebook.

    Returns
    -------
    Regulator

    Raises
    ------
    ConditionError
        If `check_conditions` finds a failure, or the sensors miss a mode that does not decay.
    InfeasibleError
        If no method found a gain. The message says what was tried and how far it got. For
        goals that cannot be met, it gives the best values found and what limits them.
    UserGoalError
        If a goal of your own raises, or returns no finite number.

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
    spec = RateSpecification.checked(max_radius, fastest)
    workers = Workers.checked(executor, progress)
    allowed = checked_amplification(max_amplification)
    network = network_for_weights(network, Q)
    graphs, problem = with_graphs(regulable(network), also_on)
    short_forms = read_goals(problem, settling_time, input_limit, delay_margin)
    goals = Specification.read(problem, short_forms, minimize, subject_to)
    log = AttemptLog()
    sensors = None if measured is None else read_measured(problem, measured)
    if is_tuned := bool(goals or sensors):
        spec.require_no_fastest()
    if whole_loop_kind(problem):  # such a proof bounds no amplification
        allowed = np.inf
    weights, notes = read_weights(problem, Q, R) if is_tuned else ([], [])
    setup = Setup(regulator=partial(bare_regulator, network, graphs))
    family = partial(LqrFamily, weights, goals)
    request = Request(goals, family, workers, log, setup, spec.limit, allowed, sensors=sensors)

    def without_goals(spec: RateSpecification, allowed: float) -> Result:
        if problem.interaction:
            starts = LqrFamily(read_weights(problem, Q, R)[0], goals, problem)
            return least_cost_design(starts, spec, weights_by_agent(problem, Q, R), workers)
        result = solve_any_units(SmallGainDesign(problem, spec, Q, R, workers, log), allowed)
        if not problem.has_filters:
            return result
        loop = ClosedLoop.of(problem, result.gains)
        return result._replace(certificate=certificate_of(loop, request.max_radius))

    of_law = problem.law.part(LawDesign)()
    is_free = Q is None and R is None and not spec.fastest
    if is_free and (tuned := of_law.tune(problem, request)):
        result = _certified(tuned, of_law.method, request, [])
    elif is_tuned:
        method = "coupled" if problem.interaction else "tuned"
        result = _certified(tune(problem, request), method, request, notes)
    else:
        result = stable_under_loss(problem, without_goals, spec, allowed, log)
    return designed(network, *result, attempts=log.attempts, goals=goals, also_on=graphs)


def _certified(tuned: Tuned, method: str, request: Request, notes: list[str]) -> Result:
    allowed = request.amplification
    certificate = certificate_of(tuned.loop, request.max_radius, allowed, request.workers)
    if not (certificate.amplification or np.inf) <= allowed:
        notes = [*notes, f"max_amplification={allowed:g} was given up, to meet the goals."]
    return Result(tuned.loop.gains, method, certificate, tuned.notes + notes, tuned.checked)
