"""Proves tuned gains stable: agent by agent where that works, and else a small cycle as a whole."""

from collections.abc import Sequence

import numpy as np

from control_rcorp.claims import margins
from control_rcorp.errors import InfeasibleError, SolverError
from control_rcorp.loop.closed_loop import ClosedLoop
from control_rcorp.model.topology import Component
from control_rcorp.numerics import stacks
from control_rcorp.numerics.contraction import Channel, NormBound
from control_rcorp.proofs.bounded_real import (
    AmplificationProof,
    LyapunovProof,
    ObserverProof,
    ScaledSmallGainProof,
    SmallGainProof,
)
from control_rcorp.proofs.certificate import (
    Certificate,
    needs_observer_proofs,
    proved_amplification,
    whole_loop_kind,
)
from control_rcorp.proofs.proof import Proof
from control_rcorp.support.display import agent_list, radius_text
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Array
from control_rcorp.support.workers import Workers
from control_rcorp.synthesis.small_gain.tightening import certify, certify_peak

SERIAL = Workers()


def agent_proofs(
    loop: ClosedLoop, peak: float, loop_peaks: Array, units: Array, workers: Workers
) -> tuple[dict[int, Proof], dict[int, Proof]]:
    """Return the proofs of rate and of peak that agents have, with their outputs in `units`."""
    rates: dict[int, Proof] = {}
    peaks: dict[int, Proof] = {}
    groups = [group.agents for group in loop.interconnection.groups]
    tasks = []
    for group, gains in zip(loop.interconnection.groups, loop.stacked_gains, strict=True):
        A, Bf, C = group.state_feedback(gains)
        channel = Channel(A, Bf * units, C / units[:, None])
        tasks.append((channel, np.full(len(A), peak), loop_peaks[group.agents]))
    found = workers.map(_certified, tasks, list(map(len, groups)), "Proving")
    for agents, claims in zip(groups, found, strict=True):
        for proofs, (claim, margin) in zip((rates, peaks), claims, strict=True):
            for k in np.flatnonzero(margin > 0):
                i = int(agents[k])
                L, alpha, gamma = (X[k] for X in claim)
                proofs[i] = SmallGainProof.of([i], [L], alpha, margin[k], float(gamma))
    return rates, peaks


@guarded
def _certified(task: tuple[Channel, Array, Array]) -> list[tuple[NormBound, Array]]:
    """Return the claims of rate and of peak, each with its margins."""
    return [(claim, claim.margin(task[0])) for claim in certify(*task)[:2]]


def certificate_of(
    loop: ClosedLoop, max_radius: float = 1, allowed: float = np.inf, workers: Workers = SERIAL
) -> Certificate:
    """Prove a radius within `max_radius`, and the amplification if it can be bounded."""
    problem = loop.problem
    topology = loop.problem.topology
    kind = whole_loop_kind(loop.problem)
    observed = _each(ObserverProof, loop, max_radius) if needs_observer_proofs(loop) else []
    if kind is not None:
        return Certificate([*_each(kind, loop, max_radius), *observed])
    loop_peaks = problem.loop_peaks()
    peak = problem.largest_peak(allowed)
    rates, peaks = agent_proofs(loop, peak, loop_peaks, np.ones(problem.p), workers)

    def settled(proofs: dict[int, Proof], component: Component) -> bool:
        return all(i in proofs and proofs[i].radius <= max_radius for i in component.agents)

    # Several graphs have no components in common, so all their agents stand or fall together.
    everyone = Component(tuple(range(len(problem))), topology.M, topology.root)
    components = [everyone] if problem.others else topology.components
    proofs = [rates[i] for c in components if settled(rates, c) for i in c.agents]
    waiting = [c for c in components if not settled(rates, c)]
    if problem.p > 1 and waiting:
        units = margins.even_units(loop)
        scaled = agent_proofs(loop, np.inf, loop_peaks, units, workers)[0]
        agents = [i for c in waiting if settled(scaled, c) for i in c.agents]
        proofs += [ScaledSmallGainProof.in_units(scaled[i], units) for i in agents]
        waiting = [c for c in waiting if not settled(scaled, c)]
    proofs += [_as_a_whole(loop, component, max_radius) for component in waiting]
    proofs += observed

    peak_proofs: Sequence[Proof] = [peaks[i] for i in sorted(peaks)]
    if len(peaks) < len(problem):
        small = margins.is_small(problem.agents, margins.ROUGH) and not problem.others
        peak_proofs = _network_gains(loop, allowed) if small else ()
    bound = proved_amplification(peak_proofs, problem) if peak_proofs else None
    return Certificate(proofs, peak_proofs if bound is not None else (), bound)


def _as_a_whole(loop: ClosedLoop, component: Component, max_radius: float) -> Proof:
    agents = component.agents
    proof = None
    small = margins.is_small([loop.problem.agents[i] for i in agents], margins.FINE)
    if len(agents) == 1 or (small and not loop.problem.others):
        proof = LyapunovProof.find(agents, LyapunovProof.matrices([agents], loop)[0], max_radius)
    if proof is None:
        raise SolverError(
            f"The tuned gains of {agent_list(agents)} could not be proved stable: their loop is "
            "too ill-conditioned. Ask for less, or sample more slowly."
        )
    return proof


def _network_gains(loop: ClosedLoop, allowed: float) -> list[Proof]:
    channel = AmplificationProof.channels(loop)
    claim = certify_peak(channel, allowed)
    return [
        AmplificationProof.with_gain(i, claim.L[i], claim.gamma[i], margin)
        for i, margin in enumerate(claim.margin(channel))
        if margin > 0
    ]


def _each(kind: type[LyapunovProof], loop: ClosedLoop, max_radius: float) -> list[Proof]:
    """Return a proof of one kind, with a full Lyapunov matrix, for each part that it is for."""
    parts = kind.parts_of(loop)
    matrices = kind.matrices(parts, loop)
    proofs: list[Proof] = []
    for twins in stacks.groups(map(stacks.fingerprint, matrices)):
        agents = parts[twins[0]]
        A = matrices[twins[0]]
        proof = kind.find(agents, A, max_radius)
        if proof is None:
            radius = float(stacks.radius(A))
            raise (InfeasibleError if max_radius <= radius < 1 else SolverError)(
                f"The {kind.SUBJECT} of {agent_list(agents)} could not be proved to have a radius "
                f"under {max_radius:.10g}: it has {radius_text(radius)}{kind.REMARK}. Ask for a "
                "slower design, or sample more slowly."
            )
        proofs += [proof._replace(agents=parts[k]) for k in twins]
    return sorted(proofs, key=lambda proof: proof.agents)
