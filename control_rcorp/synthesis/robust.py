"""One gain for every plant in the convex hull of each agent's corner models.

With X = (A_o G + B_o Y)/α and W = C_o G + D Y, each corner c of an agent must satisfy

    [diag(P_c, 0) + HᵀΠH,  [X; W];  *,  G + Gᵀ - P_c] ≻ 0,    H = diag(B_fᵀ/α, I).

This is affine in the plant and in P_c, so it holds on the hull, with K = -Y G⁻¹. Agent by agent,
Π = τ · diag(-I, γ²I), which bounds the peak gain by γ. In the global form Π is free, and the
inequality of `numerics.coupling` ties the agents' multipliers together.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple

import control as ct
import numpy as np

from control_rcorp.errors import InfeasibleError, SizeError, SolverError
from control_rcorp.loop.certificate import Certificate, Proof
from control_rcorp.loop.regulator import Regulator
from control_rcorp.model.conditions import plant_failures, refuse, require_conditions
from control_rcorp.model.graph import Component
from control_rcorp.model.network import Network
from control_rcorp.numerics import contraction, perron, stacks
from control_rcorp.numerics.coupling import storage
from control_rcorp.numerics.lmi import Program, Variable
from control_rcorp.numerics.local_loop import LocalLoop
from control_rcorp.numerics.solvers import Solver
from control_rcorp.support import arguments
from control_rcorp.support.display import agent_list
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Array
from control_rcorp.support.workers import Workers, progress_bar
from control_rcorp.synthesis.cycles import FALLBACK_BYTES, Cycles, typical_size
from control_rcorp.synthesis.frames import Frame, careful_frames, output_units
from control_rcorp.synthesis.goal import Goal
from control_rcorp.synthesis.rate_search import SLOWEST, Point, meet

RATE_SHARE = 2 / 3  # the corners already guard against fragility
AMPLIFICATION = 10  # tried first, and given up where the corners do not allow it


class _Task(NamedTuple):
    alone: Network  # of this agent only
    corners: list[LocalLoop]
    peaks: tuple[float, ...]  # to try in turn
    goal: Goal
    solver: Solver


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
    require_conditions(network)
    corners = _corners(network, models)
    points = _agent_by_agent(network, corners, goal, chosen, workers)

    gains: dict[int, Array] = {}
    proofs: list[Proof] = []
    with progress_bar("Global robust LMI", None, workers.progress) as advance:
        for component in network.graph._components:
            own = {i: points[i] for i in component.agents}
            solved = {i: point for i, point in own.items() if isinstance(point, Point)}
            if len(solved) == len(own):
                gains.update({i: point.gains[0] for i, point in solved.items()})
                proofs += [point.proofs[0]._replace(agents=(i,)) for i, point in solved.items()]
            else:
                failures = {i: error for i, error in own.items() if isinstance(error, Exception)}
                limited = chosen._replace(advance=advance, most_bytes=4 * FALLBACK_BYTES)
                point = _together(network, component, corners, goal, limited, failures)
                gains.update(zip(own, point.gains, strict=True))
                proofs += point.proofs
    peaks = np.full(len(network), np.inf)
    for proof in proofs:
        peaks[proof.agents[0]] = proof.peak or np.inf
    bound = network.graph._amplification(peaks) if np.isfinite(peaks).all() else None
    return Regulator._designed(
        network,
        [gains[i] for i in range(len(network))],
        "robust",
        Certificate(proofs, amplification=bound),
        ["These bounds hold for every plant in the hull of the corners."],
    )


def _corners(network: Network, models: Any) -> list[list[LocalLoop]]:
    corners, plants = [], []
    for i, given in enumerate(arguments.one_each(models, "models", len(network))):
        single = isinstance(given, ct.InputOutputSystem) or not isinstance(given, Iterable)
        systems = [] if given is None else [given] if single else given
        own = [network._variant(i, s, f"Corner {k} of agent {i}") for k, s in enumerate(systems)]
        distinct = {stacks.fingerprint(*plant[:4]): plant for plant in [network._plants[i], *own]}
        corners.append([network._loop(i, plant) for plant in distinct.values()])
        plants += [(i, plant) for plant in own]
    refuse(plant_failures(network, plants), "A corner model cannot be regulated.\n")
    return corners


def _orders(corners: Sequence[LocalLoop]) -> list[int]:
    # Every corner shares G, which joins their blocks in the solver's linear system.
    n, p = corners[0].Bf.shape
    return [2 * n + p] * 2 * len(corners)


def _agent_by_agent(
    network: Network, corners: list[list[LocalLoop]], goal: Goal, solver: Solver, workers: Workers
) -> dict[int, Point | Exception]:
    peak = network.graph.peak_gain(AMPLIFICATION)
    components = network.graph._components
    loop_peaks = {i: perron.loop_peak(c.root) for c in components for i in c.agents}
    keys = (
        (loop_peaks[i], *(stacks.fingerprint(*loop) for loop in own))
        for i, own in enumerate(corners)
    )
    families, tasks = stacks.groups(keys), []
    for i, *_ in families:
        solver.require_room(_orders(corners[i]))
        peaks = tuple(sorted({peak, loop_peaks[i]}))
        tasks.append(_Task(network._alone(i), corners[i], peaks, goal, solver))
    size = min(8, 1 + len(tasks) // 64)
    chunks = [tasks[first : first + size] for first in range(0, len(tasks), size)]
    results = workers.map(_design_chunk, chunks, list(map(len, chunks)), "Designing agents")
    points = [point for chunk in results for point in chunk]
    return {i: point for twins, point in zip(families, points, strict=True) for i in twins}


@guarded
def _design_chunk(tasks: list[_Task]) -> list[Point | Exception]:
    return [_design_alone(task) for task in tasks]


def _design_alone(task: _Task) -> Point | Exception:
    failure: Exception = InfeasibleError()
    for gamma in task.peaks:

        def starts(alpha: float, gamma: float = gamma) -> list[list[Frame]]:
            return [careful_frames(task.alone, [0], gamma, alpha)]

        try:
            return meet(task.goal, partial(_solve_alone, task, gamma), starts, RATE_SHARE)
        except (InfeasibleError, SolverError) as error:
            failure = error
    return failure


def _solve_alone(task: _Task, gamma: float, alpha: float, frames: list[Frame], _: bool) -> Point:
    alpha = min(alpha, SLOWEST)
    nominal, program = task.corners[0], Program()
    p = len(nominal.C) if gamma < np.inf else 0
    units = np.full(p, np.exp(np.log(output_units([nominal], frames)).mean()))
    tau = program.symmetric(1)
    program.require(lambda tau: tau, tau)
    Pi = Variable(tau.indices, np.diag(np.repeat([-1, gamma**2], p))[None])
    frame = frames[0].with_unit_inputs(nominal, units)
    recover = _require_corners(program, task.corners, frame, units, Pi, alpha)

    x = task.solver.solve(program)
    moved, proof = recover(x, None)
    if not (proof.margin > 0 and tau.at(x) > 0):
        raise task.solver.failure()
    return Point([moved], [proof._replace(peak=gamma)])


def _together(
    network: Network,
    component: Component,
    corners: list[list[LocalLoop]],
    goal: Goal,
    solver: Solver,
    failures: Mapping[int, Exception],
) -> Point:
    """Go on to the global form, or say why that does not help."""
    first = next(iter(failures.values()))
    broken = [error for error in failures.values() if isinstance(error, SolverError)]
    outcome = "Outside cycles the global form is the same test"
    if component.M.nnz:
        try:
            cycles = Cycles(network, [component], solver, lambda i, _, __: _orders(corners[i]))
            own = [corners[i] for i in cycles.agents]
            return meet(goal, partial(_solve_together, cycles, own), cycles.starts, RATE_SHARE)
        except InfeasibleError as error:
            outcome, broken = f"In the global form, {error}", []
        except SizeError:
            outcome = f"The global form is too large for these {len(component.agents):,} agents"
    if broken:
        raise broken[0]
    raise InfeasibleError(
        f"No robust gain was found for {goal}. The agent-wise test failed for "
        f"{agent_list(failures)}: {first}. {outcome}. The tests are only sufficient: narrow the "
        "corners, pin more agents, or relax max_radius."
    )


def _solve_together(
    cycles: Cycles, corners: list[list[LocalLoop]], alpha: float, frames: list[Frame], _: bool
) -> Point:
    alpha = min(alpha, SLOWEST)
    program, scaled = Program(), cycles.scaled(frames)
    Pis = [program.symmetric(2 * len(units)) for _, units in scaled]
    recoveries = [
        _require_corners(program, own, frame, units, Pi, alpha)
        for own, (frame, units), Pi in zip(corners, scaled, Pis, strict=True)
    ]
    cycles.coupling.require(program, dict(enumerate(Pis)))

    x = cycles.solver.solve(program)
    size = typical_size([np.abs(Pi.at(x)) for Pi in Pis])
    moved, proofs = zip(*(recover(x, size) for recover in recoveries), strict=True)
    if not (all(p.margin > 0 for p in proofs) and cycles.coupling.holds([Pi.at(x) for Pi in Pis])):
        raise cycles.solver.failure()
    named = [proof._replace(agents=(i,)) for i, proof in zip(cycles.agents, proofs, strict=True)]
    return Point(list(moved), named)


def _slack(loop: LocalLoop, alpha: float, G: Array, Y: Array, P: Array, Pi: Array) -> Array:
    XW = np.concatenate([(loop.A @ G + loop.B @ Y) / alpha, loop.C @ G + loop.D @ Y], axis=-2)
    return stacks.block([[storage(P, Pi, loop.Bf, alpha), XW], [XW.mT, G + G.mT - P]])


def _require_corners(
    program: Program,
    corners: Sequence[LocalLoop],
    frame: Frame,
    units: Array,
    Pi: Variable,
    alpha: float,
) -> Callable[[Array, float | None], tuple[Frame, Proof]]:
    """Add one agent's inequalities, and return the function that reads and checks a solution."""
    n, m = len(frame.L), frame.inputs.shape[1]
    G, Y, Ps = program.matrix(n, n), program.matrix(m, n), [program.symmetric(n) for _ in corners]
    for corner, P in zip(corners, Ps, strict=True):
        program.require(lambda P: P, P)
        program.require(partial(_slack, frame.view(corner, units), alpha), G, Y, P, Pi)

    def recover(x: Array, size: float | None) -> tuple[Frame, Proof]:
        values, L = [P.at(x) for P in Ps], frame.L
        mean = np.mean(values, axis=0)
        moved = frame.moved(
            -Y.at(x) @ stacks.inverse(G.at(x)), mean / (size or typical_size([mean]))
        )
        margins = []
        for corner, P in zip(corners, values, strict=True):
            view = frame._replace(K=moved.K).view(corner, units)
            matrix = _slack(view, alpha, G.at(x), np.zeros((m, n)), P, Pi.at(x))
            rounding = contraction.rounding(corner.closed(moved.K).A, L) / alpha
            margins += [stacks.definiteness(matrix) - rounding, stacks.definiteness(P)]
        margin = float(np.min(margins))
        both = np.tile(units, 2)
        extra = (("G", L @ G.at(x) @ L.T), ("Pi", both[:, None] * Pi.at(x) * both))
        P_user = tuple(L @ P @ L.T for P in values)
        return moved, Proof("robust", (), P_user, alpha, margin, None, extra)

    return recover
