"""The robust design's two forms: agent by agent, and one component at a time where that fails.

Either form finds gains, certifies given ones, or finds gains near given ones. The cases that the
constants name are in benchmarks/robustness.py.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from control_rcorp.errors import InfeasibleError, SizeError, SolverError
from control_rcorp.goals.provability import DEFAULT_AMPLIFICATION
from control_rcorp.model.topology import Component
from control_rcorp.network.problem import Problem
from control_rcorp.numerics import contraction, stacks
from control_rcorp.numerics.fallback import FAILURES, first_success
from control_rcorp.numerics.solvers import Solver
from control_rcorp.proofs.proof import Proof
from control_rcorp.proofs.robust import Polytope
from control_rcorp.support.display import agent_list
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Array
from control_rcorp.support.workers import Workers, progress_bar
from control_rcorp.synthesis.paper.cycles import FALLBACK_BYTES, Cycles
from control_rcorp.synthesis.paper.rate_search import FeasiblePoint, Starts, meet
from control_rcorp.synthesis.paper.transforms import FeedbackTransform, from_small_gain
from control_rcorp.synthesis.robust import slack
from control_rcorp.synthesis.robust.slack import Target
from control_rcorp.synthesis.small_gain.lqr import PATIENCE
from control_rcorp.synthesis.specification import RATE_SHARE, RateSpecification

ROBUST_RATE_SHARE = 2 * RATE_SHARE  # the vertices already guard against fragility
# Radii of slower designs to take transforms from, at a solve each. `wide` ramps need the second.
SLOWER_RADII = (0.99, 0.999)


class RobustProblem(NamedTuple):
    """A robust problem, and the means to solve it."""

    problem: Problem
    polytopes: list[Polytope]
    spec: RateSpecification
    solver: Solver
    workers: Workers

    def solve(
        self, targets: Sequence[Target | None], *, exact: bool = False
    ) -> tuple[list[Array], list[Proof]]:
        """Return each agent's gain, and the proofs.

        An agent gets its target's gain if that can be certified. If not it gets one near it, or
        with `exact` the design fails.
        """
        gains: dict[int, Array] = {}
        proofs: list[Proof] = []
        points: dict[int, FeasiblePoint | Exception] = {}
        waiting = list(self.problem.topology.components)
        for fixed in (True, False) if any(targets) else (False,):
            targets = [target and target._replace(fixed=fixed) for target in targets]
            agents = (i for component in waiting for i in component.agents)
            unsolved = [i for i in agents if not isinstance(points.get(i), FeasiblePoint)]
            points |= self._agent_by_agent(unsolved, targets)
            components = waiting
            waiting = []
            with progress_bar("Global robust LMI", None, self.workers.progress) as advance:
                limited = self.solver._replace(advance=advance, most_bytes=4 * FALLBACK_BYTES)
                for component in components:
                    try:
                        point = self._component(component, points, targets, limited)
                    except FAILURES:
                        if exact or not fixed:
                            raise
                        waiting.append(component)
                    else:
                        gains.update(zip(component.agents, point.gains, strict=True))
                        proofs += point.proofs
        return [gains[i] for i in range(len(self.problem))], proofs

    def _agent_by_agent(
        self, agents: list[int], targets: Sequence[Target | None]
    ) -> dict[int, FeasiblePoint | Exception]:
        if not agents:
            return {}
        problem, polytopes, spec, solver, workers = self
        peak = problem.topology.largest_peak(DEFAULT_AMPLIFICATION)  # given up if it cannot be met
        loop_peaks = problem.topology.loop_peaks().tolist()

        def key(i: int) -> Hashable:
            arrays = (polytopes[i].vertices, *polytopes[i].model, *(targets[i] or ())[:2])
            return loop_peaks[i], stacks.fingerprint(*arrays)

        families = stacks.grouped(agents, key)
        tasks = []
        for i, *_ in families:
            solver.require_room(slack.orders([polytopes[i]]))
            alone = RobustProblem(problem.alone([i]), [polytopes[i]], spec, solver, Workers())
            tasks.append((alone, targets[i], sorted({peak, loop_peaks[i]})))
        points = workers.map(_design_alone, tasks, [1] * len(tasks), "Designing agents")
        return stacks.spread(families, points)

    def _component(
        self,
        component: Component,
        points: Mapping[int, FeasiblePoint | Exception],
        targets: Sequence[Target | None],
        solver: Solver,
    ) -> FeasiblePoint:
        """Join the agent-wise solutions, go on to the global form, or say why neither helps."""
        of_members = {i: points[i] for i in component.agents}
        solved = {i: point for i, point in of_members.items() if isinstance(point, FeasiblePoint)}
        if len(solved) == len(of_members):
            proofs = [point.proofs[0]._replace(agents=(i,)) for i, point in solved.items()]
            return FeasiblePoint([point.transforms[0] for point in solved.values()], proofs)
        failures = {i: error for i, error in of_members.items() if isinstance(error, Exception)}
        broken = [error for error in failures.values() if isinstance(error, SolverError)]
        outcome = "Outside cycles the global form is the same test"
        if component.is_cycle:
            polytopes = [self.polytopes[i] for i in of_members]
            aims = [targets[i] for i in of_members]
            try:
                cycles = Cycles(self.problem, [component], solver, slack.orders(polytopes))
                solve = partial(slack.solve_together, cycles, polytopes, aims)
                return _meet(self.spec, solve, cycles.starts, polytopes, aims, component.loop_peak)
            except InfeasibleError as error:
                outcome = f"In the global form, {error}"
                broken = []
            except SizeError:
                outcome = f"The global form is too large for these {len(of_members):,} agents"
        if broken:
            raise broken[0]
        raise InfeasibleError(
            f"No robust gain was found for {self.spec}. The agent-wise test failed for "
            f"{agent_list(failures)}: {next(iter(failures.values()))}. {outcome}. The tests are "
            "only sufficient: narrow the models, pin more agents, or relax max_radius."
        )


@guarded
def _design_alone(
    task: tuple[RobustProblem, Target | None, list[float]],
) -> FeasiblePoint | Exception:
    """Design one agent, for the lowest of its peaks that works."""
    (problem, polytopes, spec, solver, _), target, peaks = task

    def design(gamma: float) -> FeasiblePoint:
        def starts(alpha: float) -> list[list[FeedbackTransform]]:
            return [from_small_gain(problem, [0], gamma, alpha)]

        solve = partial(slack.solve_alone, polytopes[0], target, solver, gamma)
        return _meet(spec, solve, starts, polytopes, [target], peaks[-1])

    try:
        return first_success(design, peaks)
    except FAILURES as error:
        return error


def _meet(
    spec: RateSpecification,
    solve: Callable[..., FeasiblePoint],
    nominal: Starts,
    polytopes: Sequence[Polytope],
    targets: Sequence[Target | None],
    loop_peak: float,
) -> FeasiblePoint:
    """Meet the goal with the targets' gains if they are fixed, and else with gains near them."""
    pairs = list(zip(polytopes, targets, strict=True))
    given = [_fixed_transform(p, t.K) if t and t.fixed else None for p, t in pairs]

    def starts(alpha: float) -> Iterator[list[FeedbackTransform]]:
        if all(given):
            yield list(filter(None, given))
            return
        # A wide polytope allows only a loop much slower than the nominal design. In that design's
        # basis the solution is so badly scaled that solvers call the LMI infeasible.
        for radius in (alpha, *SLOWER_RADII) if alpha == 1 else (alpha,):
            for transforms in nominal(radius):
                yield [
                    known or transform for known, transform in zip(given, transforms, strict=True)
                ]

    point = meet(spec, solve, starts, 1 if all(given) else ROBUST_RATE_SHARE)
    if any(given) or not any(targets):
        return point
    wanted = min(1 - float(stacks.radius(p.loops().closed(t.K).A[0])) for p, t in pairs if t)
    wanted *= 1 - 1 / loop_peak  # a cycle removes only the share 1 - ρ(M) of an error in a round
    alpha = spec.limit if spec.limit < 1 else 1 - min(wanted, 1 - point.radius) / PATIENCE
    try:
        return solve(alpha, point.transforms, near=True)
    except FAILURES:
        return point


def _fixed_transform(polytope: Polytope, K: Array) -> FeedbackTransform:
    """Return the transform under which an LMI can only certify K at the vertices."""
    bases = contraction.rough_guide(polytope.loops().closed(K)).L
    if not stacks.finite(bases).all():
        raise InfeasibleError("the gain does not stabilise every vertex")
    L = np.linalg.qr(np.concatenate(bases.mT)).R.T  # LLᵀ is the sum over the vertices
    return FeedbackTransform.fixed(K, L)
