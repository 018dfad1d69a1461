"""The small-gain design: agent by agent, on any graph. See docs/small-gain.md for the proof."""

from __future__ import annotations  # keeps ArrayLike short in help()

from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from control_rcorp.claims.tracking import explaining
from control_rcorp.errors import InfeasibleError, ModelError
from control_rcorp.model.graph import checked_amplification
from control_rcorp.network.conditions import solvable
from control_rcorp.network.network import Network
from control_rcorp.network.problem import Problem
from control_rcorp.numerics.contraction import NormBound
from control_rcorp.proofs.bounded_real import SmallGainProof
from control_rcorp.proofs.certificate import Certificate
from control_rcorp.proofs.proof import Proof
from control_rcorp.regulator import Regulator, designed
from control_rcorp.support.attempts import AttemptLog
from control_rcorp.support.display import agent_list, radius_text
from control_rcorp.support.types import Array, PerAgent
from control_rcorp.support.workers import Workers
from control_rcorp.synthesis.lossy import stable_under_loss
from control_rcorp.synthesis.small_gain.agentwise import MET, CertifiedGain, design_stack
from control_rcorp.synthesis.small_gain.plant import design_by_stack
from control_rcorp.synthesis.specification import (
    RateSpecification,
    Result,
    network_for_weights,
    weights_by_agent,
)


@explaining
def design_small_gain(
    network: Network,
    *,
    max_radius: float | None = None,
    fastest: bool = False,
    Q: PerAgent[ArrayLike] = None,
    R: PerAgent[ArrayLike] = None,
    max_amplification: float | None = 10,
    executor: Executor | None = None,
    progress: bool = True,
) -> Regulator:
    """Design each agent alone, so that its peak gain is under ``graph.peak_gain()``.

    This is the first method that `design` tries without goals. It takes no goals and no `also_on`,
    and it raises where it cannot meet both `max_radius` and `max_amplification`.

    Parameters
    ----------
    network : Network
        The problem.
    max_radius, fastest, Q, R, max_amplification, executor, progress : optional
        As in `design`.

    Returns
    -------
    Regulator

    Raises
    ------
    InfeasibleError
        If an agent finds no gain. The message gives the best radius that was reached.

    See Also
    --------
    design, design_agent, peak_plot

    References
    ----------
    K. M. Gül and S. B. Sarsılmaz, "Robust Cooperative Output Regulation of Discrete-Time
    Heterogeneous Multi-Agent Systems", Theorem 1, by which a stable loop regulates.

    A. A. Stoorvogel, "The Discrete Time H∞ Control Problem with Measurement Feedback", SIAM J.
    Control Optim. 30(1), 182-202, 1992, for H∞ design by Riccati equations.

    Examples
    --------
    >>> network = rc.paper.example_6().network
    >>> rc.design_small_gain(network, max_radius=0.9).radius_bound <= 0.9
    True
    """
    spec = RateSpecification.checked(max_radius, fastest)
    workers = Workers.checked(executor, progress)
    allowed = checked_amplification(max_amplification)
    network = network_for_weights(network, Q)
    problem = solvable(network)
    log = AttemptLog()

    def solve(spec: RateSpecification, allowed: float) -> Result:
        design = SmallGainDesign(problem, spec, Q, R, workers, log)
        everyone = range(len(problem))
        design.solve(everyone, problem.largest_peak(allowed), problem.loop_peaks())
        if design.missing(everyone):
            raise InfeasibleError(
                f"The small-gain design found no gain for {spec} with "
                f"max_amplification={allowed:g}: {design.shortfall(everyone)}. Relax either, pin "
                "more agents, or call design, which goes on to stronger methods."
            )
        return design.result([])

    return designed(
        network, *stable_under_loss(problem, solve, spec, allowed, log), attempts=log.attempts
    )


@dataclass
class SmallGainDesign:
    """The gains that have been found so far for a problem's agents, and what they prove."""

    problem: Problem
    spec: RateSpecification
    Q: object
    R: object
    workers: Workers
    log: AttemptLog

    def __post_init__(self) -> None:
        if self.spec.fastest and not (self.Q is None and self.R is None):
            raise ModelError(
                "fastest=True spends any effort, so it takes no Q or R. Use max_radius."
            )
        self.weights = weights_by_agent(self.problem, self.Q, self.R)
        self.gains: dict[int, CertifiedGain] = {}

    def solve(self, agents: Sequence[int], peak: Array | float, loop_peak: Array | float) -> None:
        """Design some agents and log how that went. A peak is one for all, or one for each."""
        peaks, loop_peaks = (np.broadcast_to(X, len(self.problem)) for X in (peak, loop_peak))
        options = {i: (peaks[i], loop_peaks[i], *self.weights.get(i, ())) for i in agents}
        design = partial(design_stack, self.spec)
        results = design_by_stack(design, self.problem, options, self.workers)
        steps: dict[tuple[int, str, str], list[int]] = {}
        for i in agents:
            gain, history = results[i]
            if gain is not None:
                self.gains[i] = gain
            for number, step in enumerate(history):
                steps.setdefault((number, *step), []).append(i)
        for (_, name, outcome), alike in sorted(steps.items()):
            self.log.add("small_gain", alike, outcome == MET, f"{name}: {outcome}")
        if idle := [i for i in agents if not results[i][1]]:
            self.log.add("small_gain", idle, False, "the graph allows no peak above 1")

    def missing(self, agents: Iterable[int]) -> list[int]:
        """Return those of the agents that miss the specification."""
        gains = self.gains
        limit = self.spec.limit
        return sorted(i for i in agents if i not in gains or gains[i].rate.alpha > limit)

    def shortfall(self, agents: Sequence[int]) -> str:
        """Say which of the agents miss the specification, and how far the method got."""
        who = f"{agent_list(self.missing(agents))} stood in the way"
        if any(i not in self.gains for i in agents):
            return f"{who}, and no radius below 1 was reached"
        radius = max(float(self.gains[i].rate.alpha) for i in agents)
        return f"{who}, and the best radius reached was {radius_text(radius)}"

    def proof(self, i: int, bound: NormBound) -> Proof:
        """Record one of the two bounds of agent i."""
        L, alpha, gamma = bound
        return SmallGainProof.of([i], [L], float(alpha), self.gains[i].margin, float(gamma))

    def result(self, notes: list[str]) -> Result:
        """Put the gains together, once every agent has one."""
        gains = [self.gains[i] for i in range(len(self.problem))]
        if moved := [i for i in self.weights if not gains[i].as_asked]:
            note = (
                f"The LQR gain of Q and R is too peaked or too slow for {agent_list(moved)}, so "
                "another took its place. peak_plot shows the peaks."
            )
            notes = [*notes, note]
        certificate = Certificate(
            [self.proof(i, gain.rate) for i, gain in enumerate(gains)],
            [self.proof(i, gain.peak) for i, gain in enumerate(gains)],
            self.problem.amplification(np.array([gain.peak.gamma for gain in gains])),
        )
        return Result([gain.K for gain in gains], "small_gain", certificate, notes)
