"""Finds a string-stable gain for a platoon, or the time gap that would allow one.

Each shape of `PlatoonFamily` has one knob, the pace. The search walks away from the pace of the
time gap itself, both ways, and takes the first gain that meets everything. A quicker gain would
hardly settle a platoon sooner, since the gaps set its time, and would pass on more noise.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from control_rcorp.claims.noise import own_variances
from control_rcorp.claims.performance import Performance, busiest_control
from control_rcorp.claims.start_up import StartUp, start_up
from control_rcorp.claims.string_stability import STABLE_GAIN, string_gain
from control_rcorp.errors import InfeasibleError, ModelError, SizeError, SolverError
from control_rcorp.laws.following import Following
from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.loop.layout import Layout
from control_rcorp.network.goals import EARLIEST, MOST_OVERSHOOT, Goals
from control_rcorp.network.problem import Problem
from control_rcorp.numerics import stacks
from control_rcorp.numerics.bisection import bisect_scalar
from control_rcorp.proofs.bounded_real import CascadeProof
from control_rcorp.proofs.certificate import Certificate
from control_rcorp.support.attempts import AttemptLog
from control_rcorp.support.display import radius_text
from control_rcorp.support.types import Array
from control_rcorp.synthesis.following.family import PlatoonFamily, Shape
from control_rcorp.synthesis.tuning.constraints import Constraints
from control_rcorp.synthesis.tuning.tuner import NO_SLOWER_GAIN, Tuned, require_start_up

# A slow internal model keeps wobbles lowest, and a quicker one settles sooner. Effort holds back a
# control that would ring or kick.
SHAPES = (Shape(0.05, 1e-6), Shape(0.2, 1e-6), Shape(0.05, 1), Shape(0.2, 1), Shape(0.5, 100))
STRIDE = 2 ** (1 / 4)  # between two paces: trials against missing a narrow band of good ones
FASTEST, SLOWEST = 16, 80  # strides from the first pace
PATIENCE = 5  # strides without a better gain, after which a walk ends
PROGRESS = 0.02  # the share by which a miss must fall, for a gain to count as better
SLOWED = 2  # strides; a pace that is slower by more doubles the spacing errors
LONGER, MOST_LONGER = 1.5, 16  # steps of the time gap, before the last one is bisected
MOST_TUNED = 500  # agents whose start-up is simulated in each trial, at a cost of their square
NOISE_SHARE = 1 / 3  # of input_limit, that the rms of a range sensor's noise may take


class Misses(NamedTuple):
    """By how much a gain fails, roughly as logarithms. An earlier field counts before all later."""

    goals: float
    string: float
    margins: float
    early: float

    def __bool__(self) -> bool:
        return any(self)

    def beat(self, other: "Misses") -> bool:
        """Tell whether the first of these that differs from the other's is clearly smaller."""
        changes = [a - b for a, b in zip(self, other, strict=True) if abs(a - b) > PROGRESS * b]
        return bool(changes) and changes[0] < 0


class Candidate(NamedTuple):
    """A gain, and what it does."""

    misses: Misses
    loop: ClosedLoop
    start: StartUp | None
    shape: Shape
    strides: int
    slowed: bool = False  # whether string stability has cost much of its pace


def _apart_from_string(found: Candidate) -> Misses:
    return found.misses._replace(string=0)


class PlatoonSearch:
    """The search for one problem."""

    def __init__(self, problem: Problem, goals: Goals | None, max_radius: float) -> None:
        assert problem.following is not None
        self.layout, self.law, self.goals = Layout.of(problem), problem.following, goals
        self.constraints = Constraints(self.layout, goals or Goals(), max_radius, np.inf)
        self.families = [PlatoonFamily(group, self.law) for group in self.layout.groups]
        self.samples = (goals or Goals()).settling_samples(problem)

    def best(self, shapes: Sequence[Shape] = SHAPES) -> Candidate | None:
        """Return the first gain that meets everything, or else the one that misses least.

        If no string-stable gain meets the goals, it is not worth a slow loop to come nearer to one.
        """
        tried, good = [], []
        hurry = self.goals and self.goals.input_limit and not self.goals.settling_time
        for shape in shapes:
            for found in self._walks(shape):
                tried.append(found)
                if not found.misses:
                    good.append(found)
                    break
            # Where a limit has slowed the first pace down, another shape may be far quicker.
            if good and (not hurry or len(tried) == 1):
                break
        stable = [found for found in tried if not any(found.misses[:2])]
        if not stable:
            return min(tried, key=_apart_from_string, default=None)
        best = min(stable, key=_apart_from_string)
        best = min(good, key=lambda found: found.start.samples if found.start else 0, default=best)
        usual = min((found for found in tried if found.shape == best.shape), key=_apart_from_string)
        return best._replace(slowed=best.strides < usual.strides - SLOWED)

    def _walks(self, shape: Shape) -> Iterator[Candidate]:
        """Yield gains ever further from the first pace, on each side for as long as that helps."""
        if first := self._candidate(0, shape):
            yield first
        # On each side, the least misses and the stride that had them.
        sides = dict.fromkeys((-1, 1), (first and first.misses, 0))
        for stride in range(1, SLOWEST):
            for side, (least, at) in list(sides.items()):
                if (least and stride - at > PATIENCE) or side * stride > FASTEST:
                    del sides[side]
                elif found := self._candidate(side * stride, shape):
                    yield found
                    if least is None or found.misses.beat(least):
                        sides[side] = found.misses, stride

    def _candidate(self, strides: int, shape: Shape) -> Candidate | None:
        omega = STRIDE**strides / self.law.time_scale
        loop = ClosedLoop(self.layout, [family.gains(omega, shape) for family in self.families])
        if (found := self.constraints.robustness(loop)) is None:
            return None
        own, goals, start, early = found[0], self.goals, None, 0.0
        firm, usual = [own.radius], [own.low_gain, own.high_gain]
        (firm if goals and goals.delay_margin is not None else usual).append(own.delay)
        if goals and (goals.settling_time or goals.input_limit):
            start = Performance.of(loop).start if loop.problem.skips_values else start_up(loop)
            if not np.isfinite(start.samples):
                return None
            limits = self.constraints.limits
            firm += [np.log(start.samples / self.samples), np.log(start.peak_inputs / limits).max()]
            usual += [2 * (start.overshoot - MOST_OVERSHOOT) * start.is_step]
            usual += [np.log(self._noise(loop) / NOISE_SHARE / limits).max()]
            early = np.log(EARLIEST * self.samples / start.samples) if goals.settling_time else 0
        # Half of the tolerance is kept in hand, for those who check with another grid.
        string = np.log(string_gain(loop).value / (1 + STABLE_GAIN) * 2)
        misses = (np.fmax(X, 0).sum() for X in (firm, string, usual, early))
        return Candidate(Misses(*map(float, misses)), loop, start, shape, strides)

    def _noise(self, loop: ClosedLoop) -> Array:
        if not self.law.range_noise:
            return np.zeros(1)
        return self.law.range_noise * np.sqrt(own_variances(loop, "range_noise"))


def platoon_gains(
    problem: Problem, goals: Goals | None, max_radius: float, log: AttemptLog
) -> Tuned:
    """Return gains that meet the goals, with a note if none of those was string stable."""
    search = PlatoonSearch(problem, goals, max_radius)
    if goals and (goals.settling_time or goals.input_limit):
        require_start_up(search.layout)
        if len(problem) > MOST_TUNED:
            raise SizeError(
                f"This platoon has {len(problem):,} agents, and settling_time and input_limit are "
                f"for {MOST_TUNED} at most. Design without them and use add_limits, or tune a "
                "shorter platoon of the same plants and give its gains to Regulator."
            )
    if (best := search.best()) is None or best.misses.goals:
        raise _failure(search, best, max_radius)
    gain, notes = string_gain(best.loop), []
    log.add(
        "following", range(len(problem)), gain.is_stable, f"its string gain is {gain.value:.4g}"
    )
    if best.slowed or not gain.is_stable:
        gap = _gap_that_would_do(problem, goals, max_radius, best.shape)
        note = f"No string-stable gain was found for time_gap={search.law.time_gap:g}"
        note += " but a slow one, with large spacing errors." if gain.is_stable else "."
        remedy = f"The same design finds one with time_gap={gap:.3g}."
        notes.append(f"{note} {remedy if gap > 0 else 'No longer time gap would do either.'}")
    if best.misses.early:
        notes.append(NO_SLOWER_GAIN)
    return Tuned(best.loop, notes, "")


def _gap_that_would_do(
    problem: Problem, goals: Goals | None, max_radius: float, shape: Shape
) -> float:
    """Return a time gap of three digits at which the same search finds a brisk and stable one."""
    law = problem.following
    assert law is not None

    def rounded(gap: float) -> float:
        return float(f"{gap:.3g}")

    def does(gap: float) -> bool:
        try:
            other = problem.under(Following(rounded(gap), law.range_noise))
        except ModelError:
            return False
        best = PlatoonSearch(other, goals, max_radius).best([shape])
        return best is not None and not (any(best.misses[:2]) or best.slowed)

    short = max(law.time_gap, law.period / LONGER)
    for _ in range(MOST_LONGER):
        if does(LONGER * short):
            return rounded(bisect_scalar(does, LONGER * short, short, ratio=1.06))
        short *= LONGER
    return np.nan


def _failure(search: PlatoonSearch, best: Candidate | None, max_radius: float) -> InfeasibleError:
    wanted = [*filter(None, [search.goals and str(search.goals)])]
    wanted += [f"max_radius={max_radius:.10g}"] * (max_radius < 1)
    found = "None of those tried was stable."
    if best is not None:
        found = f"The nearest has a spectral radius of {radius_text(best.loop.radius())}"
        if best.start and search.goals:
            found += f", and settles in {best.loop.problem.duration(best.start.samples)}"
            if search.goals.input_limit:
                sizes = search.constraints.limits, best.start.peak_inputs
                found += f"; {busiest_control(search.layout, *sizes)}"
        found += ". A platoon settles only after the sum of its time gaps, and the law's filters "
        found += f"have a time constant of {search.law.time_scale:g}."
    return InfeasibleError(
        f"No gain was found for {' and '.join(wanted) or 'this platoon'}. {found} Relax the goals, "
        "take a smaller step, or give Q and R."
    )


def cascade_certificate(loop: ClosedLoop, max_radius: float) -> Certificate:
    """Prove each agent's whole loop stable, with a radius within `max_radius`."""
    matrices, proofs = CascadeProof.matrices([(i,) for i in range(len(loop.problem))], loop), []
    for twins in stacks.groups(map(stacks.fingerprint, matrices)):
        A = matrices[twins[0]]
        if (proof := CascadeProof.find(twins[:1], A, max_radius)) is None:
            radius = float(stacks.radius(A))
            raise (InfeasibleError if max_radius <= radius < 1 else SolverError)(
                f"The loop of agent {twins[0]} could not be proved to have a radius under "
                f"{max_radius:.10g}: with the law's filters, which no gain moves, it has "
                f"{radius_text(radius)}. Ask for a slower design."
            )
        proofs += [proof._replace(agents=(i,)) for i in twins]
    return Certificate(sorted(proofs, key=lambda proof: proof.agents))
