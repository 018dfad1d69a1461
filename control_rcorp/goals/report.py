"""What a regulator keeps of its goals: the summary's table, and the claims beside it."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from control_rcorp.claims.claim import Claim, literal
from control_rcorp.claims.scenarios import NOMINAL, DesignScenario, Measurements
from control_rcorp.claims.step_response import StepInfo
from control_rcorp.goals.goal import Figure, Goal
from control_rcorp.goals.response import InputLimit, Overshoot, SettlingTime, SyncError
from control_rcorp.goals.specification import Specification, holds_by_default
from control_rcorp.model.timebase import period_of
from control_rcorp.network.problem import Problem
from control_rcorp.support.display import Table, counted

WORSE = 0.01  # a miss that grows by this much is put down to the observers
SLOWER = 1.05  # and so is a response that takes this many times as long


class Miss(NamedTuple):
    """A goal that is missed: by its excess, and in words."""

    excess: float
    text: str


class GoalReport:
    """One set of gains against a specification."""

    def __init__(self, specification: Specification, measurements: Measurements) -> None:
        self.specification = specification
        self.measurements = measurements
        self.problem = measurements.loop.problem
        self.nominal = measurements[NOMINAL]
        self.defaults = specification.defaults(self.nominal.interconnection)

    def _scenarios(self, goal: Goal) -> list[DesignScenario]:
        applies = holds_by_default if goal in self.defaults else type(goal).applies_in
        return [scenario for scenario in self.measurements.scenarios if applies(goal, scenario)]

    def worst(self, goal: Goal, among: Iterable[DesignScenario]) -> tuple[float, DesignScenario]:
        """Return a goal's worst value and its scenario. One that is not known is the worst."""
        values = {scenario: goal.value_in(self.measurements[scenario]) for scenario in among}
        levels = [goal.level_of(value) for value in values.values()]
        scenario = list(values)[int(np.argmax(np.round(levels, 6)))]
        return values[scenario], scenario

    def table(self) -> Table:
        """Return a row for each goal: its limit, the value reached, and whether it binds."""
        objective = self.specification.objective
        constraints = self.specification.constraints
        shown: list[Goal] = [] if objective is None else [objective]
        informing: list[Goal] = [SettlingTime()]
        if self.specification.on_loads and self.nominal.interconnection.has_step:
            informing.append(Overshoot())
        if len(self.problem) > 1:
            informing.append(SyncError())
        shown += [X for X in informing if type(X) not in map(type, self.specification.asked)]
        rows = [self._row(goal, "best found" if goal is objective else "") for goal in shown]
        rows += [self._row(goal, "missed") for goal in constraints]
        rows += [self._row(goal, "gave way") for goal in self.defaults]
        header = ["goal", "limit", "value", "status", "worst case"]
        columns = len(header) if any(row[-1] for row in rows) else -1
        return Table("Goals", header[:columns], [row[:columns] for row in rows])

    def _row(self, goal: Goal, status: str) -> list[str]:
        """`status` is what a goal without a limit has, or one that is missed."""
        value, scenario = self.worst(goal, self._scenarios(goal))
        limit = goal.limit
        level = None if goal.limit is None else goal.limit_level
        if limit is None and isinstance(goal, Figure) and goal in self.defaults:
            settling = self.specification.settling
            level = settling.level_of(settling.value_in(self.nominal))
            limit = goal.value_at(level)
        if level is not None and (excess := goal.excess(self.measurements[scenario], level)) <= 0:
            status = "binds" if goal.binds(excess) else "met"
        if np.isnan(value):
            status = "unknown"
        side = ">=" if goal.more_is_better else "<="
        return [
            f"{goal.title} (default)" if goal in self.defaults else goal.title,
            "" if limit is None else f"{side} {goal.value_text(limit, self.problem)}",
            goal.value_text(value, self.problem),
            status,
            str(scenario),
        ]

    def misses(self, among: Iterable[DesignScenario]) -> dict[str, Miss]:
        """Return the largest miss of each goal that claims speak of, by its key."""
        misses: dict[str, Miss] = {}
        scenarios = set(among)
        for goal in (*self.specification.constraints, *self.defaults):
            if goal.claim_key is None and goal in self.defaults:
                continue
            key = goal.claim_key or goal.title
            for scenario in scenarios.intersection(self._scenarios(goal)):
                excess = goal.excess(performance := self.measurements[scenario], goal.limit_level)
                if excess > (misses[key].excess if key in misses else 0):
                    misses[key] = Miss(excess, goal.shortfall(performance))
        return misses

    def _on_graph(self, k: int) -> list[DesignScenario]:
        return [s for s in self.measurements.scenarios if s.graph == k and not s.lossy]

    def _samples_on(self, k: int) -> float:
        scenarios = [s for s in self.measurements.of_graphs if s.graph == k]
        return float(np.max([self.measurements[s].start.samples for s in scenarios]))

    def claims(self, plain: "GoalReport | None") -> Iterator[Claim]:
        """Say what is kept on each graph. `plain` is the report without the observers."""
        yield from self._of_settling()
        kept = True
        missed = False
        graphs = range(self.problem.graph_numbers[-1] + 1)
        for k in graphs:
            misses = self.misses(self._on_graph(k))
            samples = self._samples_on(k)
            lost = {} if plain is None else self._lost(misses, plain, k)
            given_up = {name: miss for name, miss in misses.items() if name not in lost}
            if k and np.isnan(samples):  # the first claim says so of its own graph
                given_up["settling"] = Miss(np.inf, "it was not seen to settle")
            if given_up:
                wording = f"Given up{{scope}}: {_listed(given_up.values())}."
                yield Claim("given_up", tuple(given_up), "simulated", wording, graphs=(k,))
            if lost:
                wording = (
                    f"Lost with the observers{{scope}}: {_listed(lost.values())}. To keep more, "
                    "sense more states with measured, or design for a longer settling_time."
                )
                yield Claim("lost", tuple(lost), "simulated", wording, graphs=(k,))
            missed |= bool(misses)
            kept &= not (lost or (misses and plain is None)) and bool(np.isfinite(samples))
        if kept and (plain is not None or len(graphs) > 1):
            wording = "The goals and the least margins hold{scope}."
            if plain is not None:
                wording = "The observers keep the goals and the least margins{scope}."
            if missed:
                wording = "The observers keep the goals and margins that were not given up{scope}."
            yield Claim(
                "goals", self.specification.goals, "simulated", wording, graphs=tuple(graphs)
            )
        if self.nominal.start.inputs_grow and self.specification.constraint(InputLimit):
            wording = (
                "To follow this leader some controls must grow without bound, so input_limit holds "
                "only until the response has settled."
            )
            yield Claim("bounded_inputs", False, "computed", wording)

    def _of_settling(self) -> Iterator[Claim]:
        settling = self.specification.settling
        setup = self.measurements.setup
        time, _ = self.worst(settling, (s for s in self._on_graph(0) if s.delay is None))
        start = self.nominal.response(settling.tolerance)
        outcome = f"settles in {settling.value_text(time, self.problem)}"
        if not np.isfinite(time):
            outcome = "never settles" if np.isinf(time) else "was not seen to settle"
        if settling.tolerance is not None:
            outcome += " to its tolerance"
        if setup.initial_state is not None:
            outcome += " from its initial state"
        if start.clipped_for:
            outcome += " within its limits"
        yield Claim(
            "settling_time",
            time,
            "unknown" if np.isnan(time) else "simulated",
            f"Tuned for {literal(self.specification)}: the response {outcome}{{scope}}.",
            plants="corners" if setup.vertices else "nominal",
            links=self.problem.lossless_scope,
        )
        yield from horizon_claims(start, self.problem)

    def _lost(self, misses: dict[str, Miss], plain: "GoalReport", graph: int) -> dict[str, Miss]:
        had = plain.misses(self._on_graph(graph))
        duration = self.problem.duration
        lost = {
            name: miss
            for name, miss in misses.items()
            if name not in had or miss.excess > had[name].excess + WORSE
        }
        before = plain._samples_on(graph)
        after = self._samples_on(graph)
        if self.specification.constraint(SettlingTime) is None and after > SLOWER * before:
            text = f"it settles in {duration(after)}, not {duration(before)}"
            lost["settling"] = Miss(np.log(after / before), text)
        return lost

    def under_loss(self) -> Iterator[tuple[Claim, bool]]:
        """Yield what lost messages do to the goals, and whether a script must be warned of it."""
        lossy = DesignScenario(lossy=True)
        duration = self.problem.duration
        if lossy not in self.measurements.scenarios:
            return
        if settling := self.specification.constraint(SettlingTime):
            start = self.measurements[lossy].response(settling.tolerance)
            time = np.nan
            wording = (
                "On its lossy links the response is too long to simulate, so its time is unknown"
            )
            if np.isfinite(start.samples):
                time = start.samples * self.nominal.period
                runs = start.run_samples
                wording = f"On its lossy links it settles in {duration(start.samples)}, the median "
                wording += f"of {counted(len(runs), 'run')}"
                if len(runs) > 9 and (most := np.quantile(runs, 0.9, method="higher")) < np.inf:
                    wording += f", and in {duration(most)} in nine of ten"
            if late := settling.excess(self.measurements[lossy], settling.limit_level) > 0:
                wording += ". That misses settling_time"
            basis = "unknown" if np.isnan(time) else "simulated"
            yield (
                Claim("lossy_settling_time", time, basis, f"{wording}."),
                late or basis == "unknown",
            )
        misses = {key: miss for key, miss in self.misses([lossy]).items() if key != "settling"}
        if misses:
            count = counted(len(self.measurements[lossy].demand().run_samples), "run")
            wording = f"On its lossy links, in the worst of {count}, {_listed(misses.values())}."
            yield Claim("missed_under_loss", tuple(misses), "simulated", wording), True


def horizon_claims(start: StepInfo, problem: Problem) -> Iterator[Claim]:
    """Say so if a response was followed for a finite time only."""
    if start.horizon < np.inf:
        wording = f"That is known only for the first {problem.duration(start.horizon)}."
        yield Claim("horizon", start.horizon * period_of(problem.dt), "simulated", wording)


def _listed(misses: Iterable[Miss]) -> str:
    return literal("; ".join(dict.fromkeys(miss.text for miss in misses)))
