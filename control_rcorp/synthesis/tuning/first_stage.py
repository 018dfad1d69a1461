"""Stage 1: a few parameters that all agents share. Its cost is linear in the agents.

It scans the bandwidth of each shape of a family, and runs a trust-region search from the best.
Agents that hear only the leader's signal do not act on each other, so a large network of them is
cut into parts, which workers can take. The parts are the same without workers, and so are the
gains.
"""

from collections.abc import Sequence

import numpy as np

from control_rcorp.claims.scenarios import NOMINAL
from control_rcorp.goals.response import longest_response
from control_rcorp.numerics import stacks
from control_rcorp.numerics.trust_region import TrustRegion
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Advance, Array
from control_rcorp.support.workers import MOST_PARCELS, Parcel, Workers
from control_rcorp.synthesis.tuning.family import GainFamily
from control_rcorp.synthesis.tuning.task import HARD, Requirement, Task, Trial

PART_STATES = 6000  # at least; more parts suit more workers, and each adds a cost to every trial
PATIENCE = 6  # times the best response so far; a longer one tells little, and is slow to simulate
MOST_MISSES = 4  # strides of a scan that bring nothing, while a requirement is still missed
STARTING_STEPS = 2  # of a descent that only finds a start for stage 2
COARSE = 0.02  # a gain in the level that is not worth a step, in a network large enough for parts
DISTANCE_PRICE = 0.1  # of a stride from the first shape, where there is no objective


class FirstStage:
    """The search over one family for one task. It remembers its trials."""

    def __init__(self, family: GainFamily, task: Task, workers: Workers, advance: Advance) -> None:
        self.task = task
        self.workers = Workers(workers.executor)
        self.advance = advance
        self.trials: dict[tuple[float, ...], Trial | None] = {}
        self.longest = self.give_up = float(longest_response(family.interconnection))
        self.ran_out = False  # whether a response was too long to simulate at all
        self.use(family)

    def use(self, family: GainFamily) -> None:
        """Go on with a family that has the same gains at the points so far."""
        self.family, self.parts = family, _parts(family, self.task)

    def trials_at(self, points: Sequence[Array]) -> list[Trial | None]:
        """Return the trial at each point."""
        new = [x for x in points if tuple(x) not in self.trials]
        if self.parts:
            tasks = [(part, x, self.give_up) for x in new for part in self.parts]
            found = self.workers.map(_judged, tasks, [1] * len(tasks), "")
            count = len(self.parts)
            trials = [self.task.joined(found[k : k + count]) for k in range(0, len(found), count)]
        else:
            trials = [self.task.judge(self.family.loop(x), self.give_up) for x in new]
        for x, trial in zip(new, trials, strict=True):
            if trial and not self.task.objective:
                strides = (x - self.family.shapes[0]) / np.maximum(self.family.strides, 1e-9)
                trial = trial._replace(level=DISTANCE_PRICE * float(np.linalg.norm(strides)))
            if trial and np.isnan(trial.samples) and self.give_up == self.longest:
                self.ran_out = True
            self.trials[tuple(x)] = trial
            self.advance(1)
        return [self.trials[tuple(x)] for x in points]

    def merit(self, x: Array) -> float:
        """Return the lenient merit at a point."""
        return self.task.merit(self.trials_at([x])[0])

    def best(self, lenient: bool = False) -> tuple[Array, Trial] | None:
        """Return the best point so far, if any has settled. A `lenient` one is a start."""
        score = self.task.merit if lenient and not self.is_done else self.task.rank
        point, trial = min(
            self.trials.items(), key=lambda item: (not self.task.is_done(item[1]), score(item[1]))
        )
        return (np.array(point), trial) if trial and score(trial) < np.inf else None

    @property
    def is_done(self) -> bool:
        """Whether a trial is good enough."""
        return any(map(self.task.is_done, self.trials.values()))

    def scan(self, bandwidth: float | None = None) -> list[Array]:
        """Return the best point of each shape that has one, the best first."""
        starts: list[Array] = []
        for shape in self.family.shapes:
            start = shape if bandwidth is None else np.append(bandwidth, shape[1:])
            slower = self._walk(start, -1)
            best = (
                self._walk(start, 1) if slower is start or self.merit(slower) == np.inf else slower
            )
            if self.merit(best) < np.inf:
                starts.append(best)
                bandwidth = starts[0][0]
            if self.is_done:
                break
        return sorted(starts, key=self.merit)

    def _walk(self, start: Array, direction: int) -> Array:
        """Change the bandwidth by whole strides for as long as that helps."""
        best = start
        x = start
        misses = 0
        family = self.family
        stride = direction * family.strides[0] * np.eye(len(start))[0]
        while family.lower[0] <= x[0] <= family.upper[0] and not self.is_done:
            trial = self.trials_at([x])[0]
            if self.merit(x) < self.merit(best):
                best = x
                misses = 0
            elif x is not start and (self.merit(best) < np.inf or direction > 0):
                misses += 1
            passes = self.task.is_acceptable(self.trials[tuple(best)])
            too_slow = trial is not None and np.isnan(trial.samples) and direction < 0
            settled = passes or direction > 0 or self.task.is_acceptable(trial)
            if too_slow or misses >= (1 if settled else MOST_MISSES):
                break
            if passes and best is x:
                self._expect(trial)
            x = x + stride
        return best

    def _expect(self, trial: Trial | None) -> None:
        """Give up on responses that are far longer than this one."""
        if trial is not None:
            self.give_up = min(PATIENCE * max(trial.samples, 20), self.longest)

    def descend(self, x: Array, is_last: bool) -> None:
        """Search near a point: first at lenient prices, which follow curved constraints better."""

        def values(points: Sequence[Array]) -> list[Array]:
            missing = np.full(len(self.task.requirements) + 1, np.nan)
            return [
                np.append(t.level, t.excesses) if t else missing for t in self.trials_at(points)
            ]

        family = self.family
        for highest_price, radius in ((self.task.leniency, 1), (HARD, 0.5)):
            prices = np.minimum(self.task.prices, highest_price)
            region = TrustRegion(family.lower, family.upper, family.strides, prices, radius)
            if not is_last:
                region = region._replace(steps=STARTING_STEPS)
            if self.parts:
                region = region._replace(tolerance=COARSE)
            self._expect(self.trials_at([x])[0])
            for point in () if self.is_done else region.descend(values, x):
                self._expect(self.trials[tuple(x := point)])
                if self.is_done:
                    break
            if not is_last or self.task.is_acceptable(self.trials[tuple(x)]):
                break


def _parts(family: GainFamily, task: Task) -> list[Parcel[tuple[GainFamily, Task]]]:
    """Return the family and the task of each part, or none if the network is judged as a whole."""
    interconnection = family.interconnection
    sizes = np.array(
        [interconnection.orders[group.agents].sum() for group in interconnection.groups]
    )
    count = 2 ** int(np.log2(np.clip(sizes.sum() / PART_STATES, 1, MOST_PARCELS)))
    shares = stacks.groups((np.cumsum(sizes) - sizes / 2) * count // sizes.sum())
    if len(shares) == 1 or task.setup.initial_state is not None:
        return []
    problem = interconnection.problem
    parts = []
    v = problem.leader.at_samples(np.arange(1))
    # Bands and overshoots are shares of the largest step of any agent, in whichever part it is.
    steps = np.abs([(agent.F - agent.plant.H) @ v for agent in problem.agents]).max(axis=(0, 2))
    for groups in shares:
        agents = np.concatenate([interconnection.groups[k].agents for k in groups])

        def of_part(requirement: Requirement, agents: Array = agents) -> Requirement | None:
            goal, scenario, _, allowance = requirement
            part = goal.for_part(interconnection, agents)
            whole = allowance < np.inf and scenario._replace(lossy=False) != NOMINAL
            return None if part is None or whole else requirement._replace(goal=part)

        objective, requirements = (tuple(map(of_part, X)) for X in task[:2])
        if not all((*objective, *requirements)) or (part := family.part(groups)) is None:
            return []
        of_agents = task._replace(
            objective=tuple(filter(None, objective)),
            requirements=tuple(filter(None, requirements)),
            setup=task.setup._replace(regulator=None, whole_step=steps),
        )
        parts.append(Parcel((part, of_agents)))
    return parts


@guarded
def _judged(job: tuple[Parcel[tuple[GainFamily, Task]], Array, float]) -> Trial | None:
    (family, task), point, give_up = job[0].open(), *job[1:]
    return task.judge(family.loop(point), give_up)
