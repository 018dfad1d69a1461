"""What a tuned regulator keeps of its goals, and what it does not."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from control_rcorp.claims.claim import Claim
from control_rcorp.claims.performance import Miss, Performance
from control_rcorp.model.timebase import period_of
from control_rcorp.network.goals import Goals

WORSE = 0.01  # a miss that grows by this much is put down to the observers
SLOWER = 1.05  # and so is a start-up that takes this many times as long


def claims(
    goals: Goals, found: Sequence[Performance], plain: Sequence[Performance] | None
) -> Iterator[Claim]:
    """Compare the goals with what was `found` on each graph, and is `plain` without observers."""
    own, problem = found[0], found[0].layout.problem
    samples, time = own.start.samples, f"settles in {problem.duration(own.start.samples)}"
    time = "never settles" if np.isinf(samples) else time
    time = "was not seen to settle" if np.isnan(samples) else time
    yield Claim(
        "settling_time",
        samples * period_of(problem.dt),
        "unknown" if np.isnan(samples) else "simulated",
        f"Tuned for {goals}: the start-up {time}{' within its limits' * bool(own.clipped_for)}"
        "{scope}.",
    )
    if own.start.horizon < np.inf:
        wording = f"That is known only for the first {problem.duration(own.start.horizon)}."
        yield Claim("horizon", own.start.horizon * period_of(problem.dt), "simulated", wording)
    kept = True
    for k, performance in enumerate(found):
        misses = performance.misses(goals)
        lost = {} if plain is None else _lost(goals, misses, performance, plain[k])
        given_up = {name: miss for name, miss in misses.items() if name not in lost}
        if k and np.isnan(performance.start.samples):  # the first claim says so of its own graph
            given_up["settling"] = Miss(np.inf, "it was not seen to settle")
        if given_up:
            wording = f"Given up{{scope}}: {_listed(given_up.values())}."
            yield Claim("given_up", tuple(given_up), "simulated", wording, graphs=(k,))
        if lost:
            wording = (
                f"Lost with the observers{{scope}}: {_listed(lost.values())}. To keep more, sense "
                "more states with measured, or design for a longer settling_time."
            )
            yield Claim("lost", tuple(lost), "simulated", wording, graphs=(k,))
        kept &= not (lost or (misses and plain is None)) and np.isfinite(performance.start.samples)
    if kept and (plain is not None or len(found) > 1):
        wording = "The goals and the least margins hold{scope}."
        if plain is not None:
            wording = "The observers keep the goals and the least margins{scope}."
        if any(performance.misses(goals) for performance in found):
            wording = "The observers keep the goals and margins that were not given up{scope}."
        yield Claim("goals", goals, "simulated", wording, graphs=tuple(range(len(found))))
    if own.start.inputs_grow and goals.input_limit is not None:
        wording = (
            "To follow this leader some controls must grow without bound, so input_limit holds "
            "only until the start-up has settled."
        )
        yield Claim("bounded_inputs", False, "computed", wording)


def _lost(
    goals: Goals, misses: dict[str, Miss], observed: Performance, plain: Performance
) -> dict[str, Miss]:
    had, duration = plain.misses(goals), plain.layout.problem.duration
    lost = {
        name: miss
        for name, miss in misses.items()
        if name not in had or miss.size > had[name].size + WORSE
    }
    before, after = plain.start.samples, observed.start.samples
    if goals.settling_time is None and after > SLOWER * before:
        text = f"it settles in {duration(after)}, not {duration(before)}"
        lost["settling"] = Miss(np.log(after / before), text)
    return lost


def _listed(misses: Iterable[Miss]) -> str:
    return "; ".join(dict.fromkeys(miss.text for miss in misses))
