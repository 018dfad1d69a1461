"""From goals to checked gains: the two stages, the final check, and what may give way."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from control_rcorp.claims import margins
from control_rcorp.claims.margins import Partition
from control_rcorp.claims.performance import Performance
from control_rcorp.claims.scenarios import NOMINAL, Measurements
from control_rcorp.errors import InfeasibleError, ModelError, SizeError
from control_rcorp.goals.goal import Preference
from control_rcorp.goals.load import LoadError
from control_rcorp.goals.noise import ControlNoise, TotalNoise
from control_rcorp.goals.response import InputLimit, SettlingTime, longest_response
from control_rcorp.goals.robustness import DelayMargin
from control_rcorp.goals.specification import Specification
from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.model.timebase import period_of
from control_rcorp.network.problem import Problem
from control_rcorp.support.types import Advance, Array
from control_rcorp.support.workers import progress_bar
from control_rcorp.synthesis.tuning.diagnosis import refusal
from control_rcorp.synthesis.tuning.family import MOST_HEADROOM, GainFamily
from control_rcorp.synthesis.tuning.first_stage import FirstStage
from control_rcorp.synthesis.tuning.output_feedback import OutputFeedbackFamily
from control_rcorp.synthesis.tuning.request import TIME_CONSTANTS, Request, total_noise
from control_rcorp.synthesis.tuning.second_stage import (
    Effort,
    Tuning,
    best_of,
    can_free_entries,
    with_free_entries,
)
from control_rcorp.synthesis.tuning.stabilisation import SMALL, lowest_radii
from control_rcorp.synthesis.tuning.task import HARD, LENIENT, NEAR_LIMIT, RESOLUTION, Task, Trial

LEISURE = 1.5  # where no goal sets a speed, settle this much later than the quickest
EARLIEST = 0.7  # of the settling time; a design that is quicker says why
MOST_CHECKS = 4  # of a result that passed the search's figures, each with a correction
LONGEST_WAIT = 20_000  # samples until the leader has reached all; each trial steps through them
NO_SLOWER_GAIN = "No slower gain was found that keeps the other goals and the margins."


# Time against the result, from benchmarks/baseline.py. One agent's steps are cheap, and for coupled
# plants the family gives only poor starts.
NETWORK = Effort(1, 70)
ONE_AGENT = Effort(2, 60)
COUPLED = Effort(3, 140)


class Tuned(NamedTuple):
    """Gains that have passed the final check, and are not yet certified."""

    checked: Measurements
    point: Array | None  # in the family, unless the second stage has left it
    notes: list[str]
    given_up: list[str]  # the titles of the soft goals that they miss

    @property
    def loop(self) -> ClosedLoop:
        """The loop."""
        return self.checked.loop


def tune(problem: Problem, request: Request) -> Tuned:
    """Return gains that meet the goals, or raise with the best values that were found."""
    with progress_bar("Tuning", None, request.workers.progress) as advance:
        return Tuner(problem, request, advance).run()


class Tuner:
    """One design."""

    def __init__(self, problem: Problem, request: Request, advance: Advance) -> None:
        self.problem = problem
        self.request = request
        self.advance = advance
        self.family = request.family(problem)
        self.specification = request.specification
        if request.sensors is not None:
            self.family = OutputFeedbackFamily(self.family, request.sensors)
        self.interconnection = self.family.interconnection
        self.period = period_of(problem.dt)

    def run(self) -> Tuned:
        """Find out what to minimise, and do so."""
        asked = self.specification
        for goal in asked.asked:
            goal.require_fit(self.interconnection)
        settling = asked.constraint(SettlingTime)
        if asked.objective is None and settling is None and self.family.prefers_first_shape:
            task = self._task(asked)
            point = self.family.shapes[0]
            loop = self.family.loop(point)
            trial = task.judge(loop)
            if trial and task.is_done(trial):
                return self._checked(task, Tuning(loop, trial, point))
            if asked.constraint(InputLimit) is None:
                return self._checked(task, self.optimised(task))
        if not self.request.given:
            if not asked.on_loads:
                self._require_response()
            # Less noise means a slower loop, without end unless something bounds that.
            unbounded = isinstance(asked.objective, ControlNoise) or not (
                asked.objective or self._effort_limit
            )
            if unbounded or asked.speed_goal.limit is not None:
                return self._quick_first()
        task = self._task(asked._replace(objective=asked.objective or SettlingTime()))
        return self._checked(task, self.optimised(task))

    @property
    def _effort_limit(self) -> InputLimit | ControlNoise | None:
        asked = self.specification
        return asked.constraint(InputLimit) or asked.constraint(ControlNoise)

    def _quick_first(self) -> Tuned:
        """Find a loop that is quick enough, and minimise the objective from there."""
        asked = self.specification
        speed_goal = asked.speed_goal
        hurry = self.quickest_task(-np.inf if speed_goal.limit is None else speed_goal.limit_level)
        start = self.optimised(hurry)
        if not hurry.passes(start.trial):
            raise refusal(self, hurry, start)
        settling = asked.constraint(SettlingTime)
        if speed_goal.limit is None:
            settling = SettlingTime(LEISURE * self.period * start.trial.samples)
            constraints = *asked.constraints, settling.for_problem(self.problem)
            asked = asked._replace(constraints=constraints)
        if asked.objective is None:
            samples = (settling.limit or 0) / self.period if settling else start.trial.samples
            noise = total_noise(self.interconnection, asked, max(samples, 1))
            asked = asked._replace(objective=noise)
        task = self._task(asked)
        found = self.optimised(task, start, rescan=True)
        if start.point is None and not self._effort_limit and self._can_free(task, start):
            # Without a limit, haste may have led to gains that are far higher than the time needs.
            afresh = self._first_stage(task, None, rescan=True)[0]
            afresh = with_free_entries(task, afresh, self.family.ports, NETWORK, self.advance)
            found = best_of(task, found, afresh)
        if not task.passes(found.trial):
            raise refusal(self, hurry, start, found)
        if found.point is None and self._is_early(Performance(found.loop, task.setup)):
            # The search for less noise is short, and may have ended before the time was used.
            found = best_of(task, found, self.optimised(task, found))
        return self._checked(task, found, start)

    def _task(self, specification: Specification) -> Task:
        return self.request.task(self.interconnection, specification)

    def quickest_task(self, enough: float) -> Task:
        """Return the task of a loop that is as quick as the other goals allow, or quick enough."""
        asked = self.specification
        speed_goal = self.specification.speed_goal
        others = tuple(goal for goal in asked.constraints if goal is not speed_goal)
        task = self._task(
            asked._replace(objective=speed_goal.changed(limit=None), constraints=others)
        )
        # The limit is soft on the other graphs, so they must not stand in its way.
        objective = tuple(X for X in task.objective if not (X.scenario.graph and enough > -np.inf))
        return task._replace(objective=objective, enough=enough)

    def settles_by(self, problem: Problem, level: float) -> bool:
        """Tell whether another problem has gains that settle by a level."""
        other = Tuner(
            problem,
            self.request._replace(setup=self.request.setup._replace(vertices=())),
            self.advance,
        )
        try:
            task = other.quickest_task(level)
            found = other.optimised(task).trial
        except (InfeasibleError, SizeError):
            return False
        return task.passes(found) and found.level <= level

    def optimised(self, task: Task, start: Tuning | None = None, rescan: bool = False) -> Tuning:
        """Run both stages. A start that has left the family goes straight to the second."""
        if start is None or (
            start.point is not None and (rescan or not self._can_free(task, start))
        ):
            starts = self._first_stage(task, start, rescan)
        else:
            starts = [start._replace(trial=task.judge(start.loop) or start.trial)]
        results: list[Tuning] = []
        for found in starts:
            if self._can_free(task, found) and not task.is_done(found.trial):
                found = with_free_entries(
                    task, found, self.family.ports, self._effort(task), self.advance
                )
                self._record("free entries", task, found.trial)
            elif results:
                continue
            if task.is_done(found.trial):
                return found
            results.append(found)
        return best_of(task, *results)

    def _effort(self, task: Task) -> Effort:
        """Return what the second stage may spend."""
        if self.interconnection.interaction:
            effort = COUPLED
        else:
            effort = ONE_AGENT if len(self.problem) == 1 else NETWORK
        if task.objective and isinstance(task.objective[0].goal, TotalNoise):
            return Effort(1, effort.steps // 2, overtime=1)  # nobody asked for the least noise
        return effort if self.interconnection.orders.sum() <= SMALL else effort._replace(starts=1)

    def _can_free(self, task: Task, found: Tuning) -> bool:
        """Tell whether stage 2 is worth its time. On a large cycle it is only for a missed goal."""
        if not (self.family.ports and can_free_entries(self.interconnection, found.trial.samples)):
            return False
        graphs = (self.interconnection, *self.interconnection.on_other_graphs)
        peaks = [Partition.of(graph, margins.ROUGH).loop_peaks for graph in graphs]
        if not np.isfinite(peaks).any():
            return True
        return not task.passes(found.trial) or found.trial.level > task.enough > -np.inf

    def _first_stage(self, task: Task, start: Tuning | None, rescan: bool) -> list[Tuning]:
        search = FirstStage(self.family, task, self.request.workers, self.advance)
        starts = search.scan() if start is None or rescan else []
        if start is not None and start.point is not None and search.merit(start.point) < np.inf:
            starts = sorted([*starts, start.point], key=search.merit)
        best = search.best()
        if best is None:
            return [self._stabilised(task, search)]
        is_last = not self._can_free(task, Tuning(self.family.loop(best[0]), best[1]))
        if start is None:
            first = Performance(self.family.loop(starts[0]), task.setup._replace(rough=True))
            self._require_reachable(first, task)
            family = self._with_headroom(first)
            if family is not self.family:
                self.family = family
                search.use(family)
                starts = sorted([*starts, *search.scan(starts[0][0])], key=search.merit)
        if search.ran_out and not (self.interconnection.dense or task.passes(best[1])):
            raise self._too_long()  # every further trial would take the longest time allowed
        for point in starts[: 2 if is_last and self.interconnection.dense else 1]:
            search.descend(point, is_last)
        point, trial = search.best() or best
        self._record("shared parameters", task, trial)
        # The second stage can mend a near miss, which may be far quicker than any that passes.
        near_miss = None if is_last else search.best(lenient=True)
        is_near = near_miss and (near_miss[1].excesses[task.prices == HARD] < NEAR_LIMIT).all()
        others = [] if is_last else starts[1 : self._effort(task).starts]
        if near_miss and (is_near or not task.passes(trial)):
            point = near_miss[0]
        elif near_miss and near_miss[1].level < trial.level - 1:  # better by a factor of e
            others = [near_miss[0], *others]
        points = [point, *others]
        trials = zip(points, search.trials_at(points), strict=True)
        return [Tuning(self.family.loop(x), trial, x) for x, trial in trials if trial]

    def _require_reachable(self, performance: Performance, task: Task) -> None:
        """Refuse what a first stable loop shows that no gain can do."""
        for goal in () if self.request.given else self.specification.constraints:
            for scenario in dict.fromkeys(
                X.scenario
                for X in task.requirements
                if X.price == HARD and X.goal is goal and not X.scenario.is_of_links
            ):
                loop = scenario.loop(performance.loop, performance.setup)
                goal.require_reachable(
                    performance if scenario == NOMINAL else Performance(loop, performance.setup)
                )

    def _with_headroom(self, performance: Performance) -> GainFamily:
        """Return the family in which the agents that use less of their limits may be quicker."""
        limit = self._effort_limit
        if limit is None:
            return self.family
        shares = limit.usage(performance)
        controls = self.interconnection.controls
        usage = np.maximum.reduceat(shares, np.cumsum(controls) - controls)
        return self.family.with_headroom(-np.log(np.fmax(usage / usage.max(), 1 / MOST_HEADROOM)))

    def _stabilised(self, task: Task, search: FirstStage) -> Tuning:
        """Return a stable start, where no loop of the family has settled."""
        if (
            self.family.ports
            and can_free_entries(self.interconnection, 2)
            and not self.request.given
        ):
            starts = [self.family.loop(np.array(point)) for point in search.trials]
            enough = 1 - TIME_CONSTANTS / 1000
            loop = lowest_radii(starts, enough, np.random.default_rng(0), self.advance)[0]
            trial = task.judge(loop)
            if trial and task.merit(trial) < np.inf:
                self._require_reachable(Performance(loop, task.setup._replace(rough=True)), task)
                return Tuning(loop, trial)
        if search.ran_out:
            raise self._too_long()
        raise InfeasibleError(
            "No tuned gain makes this network stable, so it has no settling time. Let more "
            "agents hear the leader, or call design without goals, which has stronger methods."
        )

    def _checks(self, task: Task, found: Tuning) -> Iterator[tuple[Trial, Tuning, Measurements]]:
        """Measure a result exactly in every scenario, and correct the search by what it misses."""
        for check in range(1, MOST_CHECKS + 1):
            exact = Measurements(found.loop, task.setup)
            yield (trial := _exact_trial(task, found.trial, exact)), found, exact
            unforeseen = (trial.excesses > 0) & (found.trial.excesses <= 0)
            as_thought = not (unforeseen.any() or trial.level > found.trial.level + 5 * RESOLUTION)
            if as_thought or check == MOST_CHECKS:
                break
            self._record("final check", task, trial)
            task = _corrected(task, found.loop, trial, unforeseen)
            found = self.optimised(task, found)

    def _checked(self, task: Task, found: Tuning, start: Tuning | None = None) -> Tuned:
        """Return the best gains that pass the final check. A search may have spoilt its `start`."""
        if not task.passes(found.trial):
            raise refusal(self, task, found)
        results = list(self._checks(task, found))
        passes = any(task.passes(trial) for trial, *_ in results)
        if start and not passes and (rough := task.judge(start.loop)):
            results += self._checks(task, start._replace(trial=rough))
        trial, found, exact = min(results, key=lambda result: _rank(task, result[0]))
        if not (task.passes(trial) and np.isfinite(trial.level)):
            raise refusal(self, task, found._replace(trial=trial))
        notes = [NO_SLOWER_GAIN] if self._is_early(exact[NOMINAL]) else []
        pairs = zip(task.requirements, trial.excesses, strict=True)
        given_up = [X.goal.title for X, excess in pairs if excess > 0 and X.price > LENIENT]
        return Tuned(exact, found.point, notes, list(dict.fromkeys(given_up)))

    def _is_early(self, performance: Performance) -> bool:
        """Tell whether a low-gain design settles long before it must."""
        settling = self.specification.constraint(SettlingTime)
        if settling is None or self.specification.objective is not None:
            return False
        return settling.value_in(performance) < EARLIEST * (settling.limit or 0)

    def _record(self, stage: str, task: Task, trial: Trial) -> None:
        pairs = zip(task.requirements, trial.excesses, strict=True)
        missing = [requirement.goal for requirement, excess in pairs if excess > 0]
        missed = ", ".join(dict.fromkeys(X.title for X in missing if not isinstance(X, Preference)))
        outcome = f"it misses on {missed}" if missed else "it meets every requirement"
        if task.objective and isinstance(goal := task.objective[0].goal, SettlingTime | LoadError):
            value = goal.value_text(goal.value_at(trial.level), self.problem)
            outcome += f", with a {goal.noun} of about {value}"
        self.request.log.add(stage, range(len(self.problem)), task.passes(trial), outcome)

    def _require_response(self) -> None:
        """Refuse goals where the leader asks for nothing, or the response is too long."""
        problem = self.problem
        asked = self.specification
        wait = self.interconnection.wiring.transient - 1
        if wait > LONGEST_WAIT:
            raise SizeError(
                f"The leader's signal takes {wait:,.0f} samples to reach every agent, and "
                f"tuning waits for {LONGEST_WAIT:,} at most. Let more agents hear the leader, "
                "check the links' units against dt, or give max_radius in place of the goals."
            )
        v = problem.leader.at_samples(np.arange(len(problem.leader.A0)))
        drives = (X @ v for m in problem.agents for X in (m.F - m.plant.H, m.plant.E))
        if not (any(map(np.any, drives)) or np.any(asked.initial_state)):
            raise ModelError(
                "The goals are judged on the response from rest, but this leader asks for "
                "nothing: its reference and disturbances are zero. Give it the size of the change "
                "that you expect, as in Exosystem.constant(5). The gains then serve any other "
                "value too."
            )
        times = (asked.constraint(kind) for kind in (SettlingTime, DelayMargin))
        needed = [goal.limit / self.period for goal in times if goal and goal.limit]
        if 2 * max([TIME_CONSTANTS * problem.topology.hops(), *needed]) > longest_response(
            self.interconnection
        ):
            raise self._too_long()

    def _too_long(self) -> SizeError:
        late = ""
        remedy = "Ask for a quicker loop"
        if delay := self.problem.reception.delays.max():
            late = f" on links with a delay of {self.problem.duration(delay)}"
            remedy = "Check that delay against dt, ask for a quicker loop"
        return SizeError(
            f"For {self.specification}{late}, the response would take more than the "
            f"{longest_response(self.interconnection):,} samples that tuning simulates for a "
            f"network of this size. {remedy}, let more agents hear the leader, "
            "sample more slowly, or give max_radius in place of the goals."
        )


def _exact_trial(task: Task, rough: Trial, exact: Measurements) -> Trial:
    """Return the trial with exact figures, and with no limit tightened."""
    levels = [
        goal.excess(exact[scenario], 0) for goal, scenario, *_ in task.objective if goal.is_checked
    ]
    excesses = rough.excesses.copy()
    for k, (goal, scenario, price, allowance) in enumerate(task.requirements):
        # A requirement that is traded freely is not worth a correction.
        if goal.is_checked and price > LENIENT:
            slack = allowance if 0 < allowance < np.inf else 0
            excess = goal.excess(exact[scenario], goal.limit_level + slack)
            excesses[k] = np.nan_to_num(excess, nan=0 if scenario.lossy else 1, posinf=1, neginf=-1)
    return Trial(float(np.max(levels)) if levels else rough.level, excesses, rough.samples)


def _rank(task: Task, trial: Trial) -> float:
    """Count every miss under loss alike: a slower design is worth it only if it cures one."""
    lossy = np.array([X.scenario.lossy for X in task.requirements], bool)
    return task.rank(trial._replace(excesses=np.where(lossy, trial.excesses > 0, trial.excesses)))


def _corrected(task: Task, loop: ClosedLoop, exact: Trial, unforeseen: Array) -> Task:
    """Return the task in which the search's figures must make up for what they left out."""
    allowances = task.allowances
    rough = Measurements(loop, task.setup._replace(rough=True))
    for k in np.flatnonzero(unforeseen):
        goal, scenario, _, allowance = task.requirements[k]
        if allowance == np.inf and not scenario.lossy:
            allowances[k] = 0
        else:
            reached = np.fmin(goal.excess(rough[scenario], goal.limit_level), min(allowance, 0))
            allowances[k] = reached - exact.excesses[k] - RESOLUTION
        if scenario.lossy:
            # The search runs no lossy links, on which a still quicker loop can be far slower.
            task = task._replace(enough=max(task.enough, exact.level))
    return task.allowing(allowances)
