"""Chooses among the methods: the cheap one first, and stronger ones only where it fails."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from control_rcorp.errors import InfeasibleError, SizeError, SolverError
from control_rcorp.lmi.cycles import FALLBACK_BYTES
from control_rcorp.model.graph import Component, checked_amplification
from control_rcorp.model.network import Network
from control_rcorp.numerics.scaling import in_natural_units
from control_rcorp.numerics.solvers import Solver
from control_rcorp.proofs.certificate import Certificate, Proof
from control_rcorp.regulator import Regulator
from control_rcorp.small_gain.agentwise import solve_agents
from control_rcorp.small_gain.batches import batches
from control_rcorp.small_gain.goal import Goal
from control_rcorp.support.display import agent_list
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Array
from control_rcorp.support.workers import Workers, progress_bar
from control_rcorp.synthesis import global_lmi, search, small_gain

UNEVEN = 100  # outputs whose sizes differ this much are evened out if nothing else works


@guarded
def design(
    network: Network,
    *,
    max_radius: float | None = None,
    fastest: bool = False,
    Q: Any = None,
    R: Any = None,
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
    try:
        return _design(network, goal, Q, R, allowed, workers)
    except (InfeasibleError, SolverError):
        units = _output_sizes(network)
        if units.max() < UNEVEN * units.min():
            raise
    # A peak gain in very uneven units asks for almost perfect decoupling of the outputs.
    even = _design(network._with_output_units(units), goal, Q, R, allowed, workers)
    proofs = even.certificate.proofs if even.certificate else ()
    certificate = Certificate(
        [proof._replace(extra=(("output_units", units),)) for proof in proofs]
    )
    note = f"The outputs' units are far apart, so they were divided by {units} for the design."
    return Regulator._designed(network, even.gains, even.method, certificate, [note, *even._notes])


def _output_sizes(network: Network) -> Array:
    """Return how far the inputs move each output, as a geometric mean over the agents."""
    logs = []
    for batch in batches(network, range(len(network))):
        _, _, C, D = in_natural_units(*batch.plants)
        logs.append(np.log(np.abs(np.concatenate([C, D], axis=-1)).max(axis=-1)))
    return np.exp(np.concatenate(logs).mean(axis=0))


def _design(
    network: Network, goal: Goal, Q: Any, R: Any, allowed: float, workers: Workers
) -> Regulator:
    requests = small_gain.requests_of(network, goal, Q, R, allowed)
    solutions = solve_agents(network, requests, goal, workers)

    notes = []
    relaxed = [
        requests[i]._replace(peak=requests[i].loop_peak)
        for i in small_gain.missing(solutions, goal)
        if requests[i].peak < requests[i].loop_peak
    ]
    for i, solution in solve_agents(network, relaxed, goal, workers).items():
        solutions[i] = solution or solutions[i]
    if relaxed:
        agents = agent_list(request.agent for request in relaxed)
        notes.append(f"max_amplification={allowed:g} was given up for {agents}, to get {goal}.")
    stubborn = set(small_gain.missing(solutions, goal))
    if not stubborn:
        return small_gain.regulator_of(network, requests, solutions, notes)

    gains: dict[int, Array] = {}
    proofs: list[Proof] = []
    methods = set()
    found: Sequence[Array]
    with progress_bar("Stronger methods", None, workers.progress) as advance:
        for component in network.graph._components:
            own = {i: solutions[i] for i in component.agents}
            if stubborn.isdisjoint(own):
                solved = {i: s for i, s in own.items() if s is not None}
                method, found = "small_gain", [s.K for s in solved.values()]
                proofs += [small_gain.proof_of(i, s.rate, s.margin) for i, s in solved.items()]
            else:
                history = [f"The small-gain design: {small_gain.shortfall(own, goal)}."]
                method, found, more = _escalate(network, component, goal, advance, history)
                proofs += more
                unused = "" if Q is None and R is None else ", which takes no Q or R"
                notes.append(f"For {agent_list(own)}, the method is {method}{unused}.")
            gains.update(zip(own, found, strict=True))
            methods.add(method)
    method = "+".join(name for name in ("small_gain", "global", "search") if name in methods)
    ordered = [gains[i] for i in range(len(network))]
    return Regulator._designed(network, ordered, method, Certificate(proofs), notes[:6])


def _escalate(
    network: Network,
    component: Component,
    goal: Goal,
    advance: Callable[[int], Any],
    history: list[str],
) -> tuple[str, Sequence[Array], list[Proof]]:
    """Try the global LMI and then the search on one component, or say why each failed."""
    verdict: type[Exception] = InfeasibleError
    try:
        solver = Solver(advance=advance, most_bytes=FALLBACK_BYTES)
        _, point = global_lmi.solve_components(network, [component], goal, solver)
        return "global", point.gains, point.proofs
    except InfeasibleError as error:
        history.append(f"The global LMI: {error}.")
    except SizeError:
        history.append("The global LMI: too large to try unasked; design_global allows more.")
    except SolverError as error:
        history.append(f"The global LMI: {error}")
        verdict = SolverError
    try:
        search.require_small(network, [component])
        rng = np.random.default_rng(0)
        gains, proof = search.search_component(network, component, rng, advance, goal.limit)
        return "search", gains, [proof]
    except InfeasibleError as error:
        history.append(f"The search: {error}.")
    except SizeError:
        history.append(
            f"The search: not tried, because it takes {search.MOST_STATES} states at most."
        )
    remedy = "Relax max_radius. " * (goal.limit < 1)
    raise verdict(
        f"No method found a gain for {goal} on the component of {agent_list(component.agents)}.\n"
        + "".join(f"- {line}\n" for line in history)
        + f"{remedy}What limits the rate is usually a zero of an agent near the exosystem's "
        "modes (see its .zeros()), a slow mode that the controls barely move, or too few pins."
    )
