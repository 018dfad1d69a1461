"""From goals to checked gains: what to search for, what may give way, and what to report."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np

from control_rcorp.claims.lossy_start_up import lossy_start_up
from control_rcorp.claims.performance import Performance, busiest_control
from control_rcorp.claims.start_up import start_up
from control_rcorp.errors import InfeasibleError, ModelError, SizeError
from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.loop.layout import Layout
from control_rcorp.network.goals import EARLIEST, Goals
from control_rcorp.network.problem import Problem
from control_rcorp.numerics.fallback import FAILURES
from control_rcorp.support.attempts import AttemptLog
from control_rcorp.support.display import agent_list
from control_rcorp.support.types import Array
from control_rcorp.support.workers import Workers, progress_bar
from control_rcorp.synthesis.specification import RateSpecification, lqr_weights
from control_rcorp.synthesis.tuning.constraints import Constraints, Violations
from control_rcorp.synthesis.tuning.diagnosis import limiting_causes
from control_rcorp.synthesis.tuning.family import Family
from control_rcorp.synthesis.tuning.search import SHAPES, TIME_CONSTANTS, Search, Trial

LEISURE = 1.5  # with only a delay to stand, settle this much later than the quickest, for less gain
SLACK = 0.03  # a default that the plant rules out is eased this far past the best: margin for speed
MORE_SLACK = 0.2  # and this much further, where a goal needs it
MOST_CORRECTIONS = 3  # searches spent on a result that passed the rough checks but not the full
QUICKEST_AIM = 0.8  # of the settling time; any lower, and a start-up without loss is too early
MOST_RETUNINGS = 2  # time against a warning that a settling time is missed
IN_HAND = 0.95  # on that time, since a quicker loop loses more to each silence
LONGEST_WAIT = 20_000  # samples until all have news; every trial steps through them one by one
NO_SLOWER_GAIN = "No slower gain was found that keeps the other goals and the margins."
NAMES = Violations._fields


class Weights(NamedTuple):
    """One agent's Q on its plant's states, and its R. Either may be missing."""

    Q: Array | None = None
    R: Array | None = None


class Tuned(NamedTuple):
    """Gains that meet the goals, not yet certified."""

    loop: ClosedLoop
    notes: list[str]
    given_up: str  # the names of the demands that were eased


def read_weights(problem: Problem, Q: object, R: object) -> tuple[list[Weights], list[str]]:
    """Return what tuning takes from a user's Q and R, with a note on what it leaves."""
    given = (problem.lookup.per_agent(X, name) for X, name in ((Q, "Q"), (R, "R")))
    weights, replaced = [], []
    for i, (agent, Q_i, R_i) in enumerate(zip(problem.agents, *given, strict=True)):
        n = len(agent.regulated.A)
        both = lqr_weights(Q_i, R_i, agent, f"agent {i}")
        if both is None:
            weights.append(Weights())
            continue
        weights.append(
            Weights(None if Q_i is None else both[0][:n, :n], None if R_i is None else both[1])
        )
        replaced += [i] * bool(Q_i is not None and both[0][n:].any())
    note = f"The goals set the weights on the internal model of {agent_list(replaced)}, not Q."
    return weights, [note] * bool(replaced)


def layout_of(problem: Problem, weights: Sequence[Weights]) -> Layout:
    """Sort the agents into groups that one `Family` can serve."""
    return Layout.of(problem, [(Q is None, R is None) for Q, R in weights])


def require_compatible(goal: RateSpecification) -> None:
    """Refuse `fastest` beside the goals."""
    if goal.fastest:
        raise ModelError(
            "fastest=True spends any effort and all margin, so it takes no settling_time, "
            "input_limit or delay_margin. input_limit alone gives the quickest gain within it."
        )


def tune(
    constraints: Constraints,
    goals: Goals,
    weights: Sequence[Weights],
    workers: Workers,
    log: AttemptLog,
) -> Tuned:
    """Return gains that meet the goals, or raise with the best that was found."""
    require_start_up(constraints.layout)
    with progress_bar("Tuning", None, workers.progress) as advance:
        search = Search(
            families_of(constraints.layout, goals, weights), constraints, workers, advance
        )
        return _Tuner(search, goals, weights, log).run()


def families_of(layout: Layout, goals: Goals, weights: Sequence[Weights]) -> list[Family]:
    """Return the family of each group."""
    problem, families = layout.problem, []
    for group in layout.groups:
        own = zip(*(weights[i] for i in group.agents), strict=True)
        Q, R = (None if X[0] is None else np.stack(X) for X in own)
        limits = np.stack([goals.limits(problem, i) for i in group.agents])
        families.append(Family(group, problem.model_modes(group.agents[0]), limits, Q, R))
    return families


def in_time_despite_loss(tune: Callable[[Goals], Tuned], goals: Goals) -> Tuned:
    """Return `tune(goals)`, or a quicker design if lost messages make that one settle too late."""
    tuned, asked = tune(goals), goals.settling_time
    problem = tuned.loop.problem
    for _ in range(MOST_RETUNINGS if asked and problem.reception.losses.any() else 0):
        lossless = start_up(tuned.loop)
        lossy = np.median(lossy_start_up(tuned.loop, None, lossless)[0])
        if not goals.settling_samples(problem) < lossy < np.inf:
            break
        sooner = IN_HAND * cast(float, asked) * lossless.samples / lossy
        try:
            tuned = tune(goals._replace(settling_time=sooner))
        except FAILURES:
            break
    return tuned


def require_start_up(layout: Layout) -> None:
    """Refuse goals where the leader asks for nothing, or its news takes too long to spread."""
    problem = layout.problem
    if layout.routes and (wait := layout.routes.arrivals.max()) > LONGEST_WAIT:
        raise SizeError(
            f"News of the leader takes {wait:,.0f} samples to reach every agent, and tuning waits "
            f"for {LONGEST_WAIT:,} at most. Let more agents hear the leader, check the links' "
            "units against dt, or give max_radius in place of the goals."
        )
    v = problem.leader.at_samples(np.arange(len(problem.leader.A0)))
    if not any((X @ v).any() for m in problem.agents for X in (m.F - m.plant.H, m.plant.E)):
        raise ModelError(
            "The goals are judged on the start-up, but this leader asks for nothing: its reference "
            "and disturbances are zero. Give it the size of the change that you expect, as in "
            "Exosystem.constant(5). The gains then serve any other value too."
        )


class _Tuner:
    def __init__(
        self, search: Search, goals: Goals, weights: Sequence[Weights], log: AttemptLog
    ) -> None:
        self.search, self.constraints, self.goals, self.log = search, search.constraints, goals, log
        self.problem, self.weights = search.constraints.layout.problem, weights
        self.samples = goals.settling_samples(self.problem)
        self.firm = {"radius", "limit", "loss", *["delay"] * (goals.delay_margin is not None)}

    def run(self) -> Tuned:
        trial = self._within_demands(self._start())
        at_leisure = self.goals.settling_time is None and self.goals.input_limit is None
        for _ in range(MOST_CORRECTIONS):
            if np.isfinite(samples := LEISURE * trial.time if at_leisure else self.samples):
                trial = self.search.gentlest(trial, self._aim(trial, samples), samples)
                self._record("gentlest gain", trial)
            loop = ClosedLoop(self.constraints.layout, trial.gains)
            performance = self.search.parts.performance(loop)
            misses = performance.misses(self.goals)
            if not (unexpected := [name for name in misses if not self._is_eased(name)]):
                eased = [name.replace("_", " ") for name in NAMES if self._is_eased(name)]
                return Tuned(loop, self._remarks(performance), ", ".join(eased))
            text = "; ".join(misses[name].text for name in unexpected)
            self.log.add("full check", range(len(self.problem)), False, text)
            for name in unexpected:
                if name == "settling":
                    self.samples = trial.time / np.exp(misses[name].size + 0.01)
                else:
                    k = NAMES.index(name)
                    reached = trial.evaluation.violations[k]
                    self.search.allowance[k] = min(reached, 0) - misses[name].size - 0.005
            trial = self._within_demands(trial)
        raise self._failure(trial, f"Its last gain failed the full check: {text}.")

    def _aim(self, trial: Trial, samples: float) -> float:
        """Return the samples to aim at. Silences slow a loop by about their share."""
        if self.constraints.lossy is None:
            return samples
        share = max(float(self.constraints.lossy.tests[0].hearing.min()), QUICKEST_AIM)
        return max(share * samples, min(samples, trial.time))

    def _is_eased(self, name: str) -> bool:
        return name in NAMES and bool(self.search.allowance[NAMES.index(name)] > 0)

    def _start(self) -> Trial:
        hops, longest = self.problem.topology.hops(), self.constraints.longest
        quickest = TIME_CONSTANTS * hops
        needed = 2 * max(
            quickest, self.constraints.delay, self.samples if self.samples < np.inf else 0
        )
        growth = max([1, *(abs(mode.value) for mode in self.problem.leader.lasting)])
        # Starting on the quick side keeps the first simulations short.
        wanted = 4 * quickest / max(self.samples, 1) or np.inf
        pace = max(min(SHAPES[0].pace, wanted), 3 * np.log(growth))
        trial = self.search.start(pace) if needed <= longest else None
        if trial is None and (needed > longest or self.search.ran_out):
            raise self._too_long()
        if trial is None:
            raise InfeasibleError(
                "No tuned gain makes this network stable, so it has no settling time. Let more "
                "agents hear the leader, or call design without goals, which has stronger methods."
            )
        steady = trial.evaluation.start.steady_inputs
        square = all(agent.controls == self.problem.p for agent in self.problem.agents)
        if (
            square
            and not trial.evaluation.start.inputs_grow
            and (steady > self.constraints.limits).any()
        ):
            control = busiest_control(self.constraints.layout, self.constraints.limits, steady)
            raise InfeasibleError(
                "No gain has a settling time within input_limit, because of an actuator: just to "
                f"follow the leader, {control}. Raise the limit, or ask for a smaller change."
            )
        hasty = max(trial.evaluation.violations.limit, trial.evaluation.violations.delay) > 0
        if hasty and self.search.ran_out and not self.constraints.layout.dense:
            raise self._too_long()  # every further trial would take the longest time allowed
        return trial

    def _too_long(self) -> SizeError:
        return SizeError(
            f"For {self.goals}, the start-up would take more than the {self.constraints.longest:,} "
            "samples that tuning simulates for a network of this size. Ask for a quicker loop, let "
            "more agents hear the leader, sample more slowly, or give max_radius in place of the "
            "goals."
        )

    def _within_demands(self, trial: Trial) -> Trial:
        """Return a trial that meets every demand that can be met, and is quick enough."""
        search, enough = self.search, self.samples if np.isfinite(self.samples) else 0
        trial = self._quickest(trial, enough)
        missed = [name for name, x in zip(NAMES, search.excess(trial), strict=True) if x > 0]
        if ruled_out := [name for name in missed if name not in self.firm]:
            for k in map(NAMES.index, ruled_out):
                search.allowance[k] = trial.evaluation.violations[k] + SLACK
            trial = self._quickest(trial, enough)
        # The goals come before the amplification, and before a margin that is lost anyway.
        yields = (search.allowance > 0) | np.isin(NAMES, "amplification")
        if not self._meets_goals(trial) and (search.excess(trial)[yields] > -2 * SLACK).any():
            search.allowance[yields] += MORE_SLACK
            search.allowance[NAMES.index("amplification")] = np.inf
            trial = self._quickest(trial, enough)
        if not self._meets_goals(trial):
            raise self._failure(trial)
        return trial

    def _meets_goals(self, trial: Trial) -> bool:
        return self.search.passes(trial) and trial.evaluation.start.samples <= self.samples

    def _quickest(self, trial: Trial, enough: float) -> Trial:
        if self.search.passes(trial) and trial.time <= enough:
            return trial
        trial = self.search.quickest(trial, enough)
        self._record("quickest start-up", trial)
        return trial

    def _record(self, aim: str, trial: Trial) -> None:
        missed = self._missed(trial)
        outcome = f"it settles in {self.problem.duration(trial.evaluation.start.samples)}"
        outcome += f", and misses on {missed}" * bool(missed)
        self.log.add(aim, range(len(self.problem)), self._meets_goals(trial), outcome)

    def _failure(self, trial: Trial, remark: str = "") -> InfeasibleError:
        best = self.problem.duration(trial.evaluation.start.samples)
        found = f"The best settling time found is {best}."
        if not self.search.passes(trial):
            found = (
                f"The nearest gain has a settling time of {best}, and still breaks a bound: "
                f"{self._missed(trial)}."
            )
        loop = ClosedLoop(self.constraints.layout, trial.gains)
        nominal = Constraints.evaluation(self.constraints, loop, np.inf) or trial.evaluation
        causes = limiting_causes(self.search, trial, nominal.start.soft_samples, self._reaches)
        why = "What limits it:" + "".join(f"\n- {line}" for line in causes)
        why = why if causes else "No single cause was found whose removal helps."
        parts = [f"No gain was found for {self.goals}.", found, remark, why]
        return InfeasibleError(" ".join(filter(None, parts)))

    def _missed(self, trial: Trial) -> str:
        excess = zip(NAMES, self.search.excess(trial), strict=True)
        return ", ".join(name.replace("_", " ") for name, x in excess if x > 0)

    def _reaches(self, problem: Problem, samples: float) -> bool:
        """Tell whether another problem has a gain this quick, under the same constraints."""
        own, layout = self.search, layout_of(problem, self.weights)
        bounds = self.constraints.max_radius, self.constraints.amplification
        constraints = Constraints(layout, self.goals, *bounds)
        families = families_of(layout, self.goals, self.weights)
        search = Search(families, constraints, own.workers, own.advance)
        search.allowance = own.allowance
        if (trial := search.start(SHAPES[0].pace)) is None:
            return False
        trial = search.quickest(trial, samples)
        return search.passes(trial) and trial.time <= samples

    def _remarks(self, performance: Performance) -> list[str]:
        early = performance.start.samples < EARLIEST * self.samples
        return [NO_SLOWER_GAIN] * bool(early and self.goals.settling_time is not None)
