"""The paper's four sets of gains: K_LC ⊆ K_S ⊆ K_G, and K_LA."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from types import MappingProxyType

import numpy as np

from control_rcorp.errors import InfeasibleError
from control_rcorp.loop.closed_loop import STABLE_RADIUS, ClosedLoop, loop_of
from control_rcorp.model.topology import Component, networked
from control_rcorp.network.problem import Problem
from control_rcorp.numerics import perron, stacks
from control_rcorp.numerics.contraction import Channel
from control_rcorp.numerics.fallback import first_success
from control_rcorp.numerics.solvers import Solver
from control_rcorp.proofs.bounded_real import LyapunovProof, ObserverProof
from control_rcorp.proofs.certificate import Certificate
from control_rcorp.proofs.local import Bounds
from control_rcorp.proofs.proof import Proof
from control_rcorp.proofs.structured import StructuredProof
from control_rcorp.regulator import Regulator
from control_rcorp.support.display import Table, Tabulated
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Array
from control_rcorp.synthesis.paper import global_design, local_design
from control_rcorp.synthesis.paper.cycles import Cycles
from control_rcorp.synthesis.paper.transforms import FeedbackTransform, from_lqr

MOST_DENSE_STATES = 600  # for a full Lyapunov matrix

MEANINGS = {
    "stabilizing": ("K_G", "the network is stable"),
    "structured": ("K_S", "it has a Lyapunov matrix with one block for each agent"),
    "locally_stable": ("K_LA", "every agent is stable alone"),
    "local_lmi": ("K_LC", "every agent passes Theorem 3"),
}


class GainSets(Tabulated):
    """Which of the paper's sets a gain belongs to.

    Attributes
    ----------
    stabilizing : bool
        K_G: the closed loop is stable.
    structured : bool
        K_S: it has a Lyapunov matrix with one block for each agent.
    locally_stable : bool
        K_LA: every agent is stable when it hears nothing.
    local_lmi : bool
        K_LC: every agent passes Theorem 3.

    See Also
    --------
    gain_sets
    """

    stabilizing: bool
    structured: bool
    locally_stable: bool
    local_lmi: bool
    _certificates: dict[str, Certificate]

    def __init__(self, verdicts: Mapping[str, bool], proofs: Mapping[str, Sequence[Proof]]) -> None:
        certificates = {
            name: Certificate(proofs[name], alone=name == "locally_stable")
            for name in verdicts
            if proofs[name]
        }
        self._set(_certificates=certificates, **verdicts)

    @property
    def certificates(self) -> Mapping[str, Certificate]:
        """A certificate for each set that holds the gain, by the name of its attribute.

        That of ``stabilizing`` or ``locally_stable`` is missing where only eigenvalues show it.
        """
        return MappingProxyType(self._certificates)

    def _table(self) -> Table:
        rows = [
            [symbol, name, "yes" if getattr(self, name) else "no", meaning]
            for name, (symbol, meaning) in MEANINGS.items()
        ]
        return Table("Gain sets", ["set", "attribute", "member", "meaning"], rows)


@guarded
def gain_sets(regulator: Regulator, *, solver: str | None = None) -> GainSets:
    """Test a gain for membership in the paper's four sets.

    The sets are of state-feedback gains, so observers are ignored.

    Parameters
    ----------
    regulator : Regulator
        The gains, stabilising or not.
    solver : str, optional
        As in `design_global`.

    Returns
    -------
    GainSets

    See Also
    --------
    design_global, design_local

    References
    ----------
    K. M. Gül and S. B. Sarsılmaz, "Robust Cooperative Output Regulation of Discrete-Time
    Heterogeneous Multi-Agent Systems", Theorem 3 and Corollaries 3 and 4.

    Examples
    --------
    >>> sets = rc.gain_sets(rc.paper.example_3().regulator)
    >>> sets.structured, sets.local_lmi
    (True, False)
    """
    loop = loop_of(regulator)
    problem = loop.problem
    problem.refuse_filters(
        "gain_sets", "regulator.certificate, and regulation_info for string_gain"
    )
    problem.refuse_coupled("gain_sets", "regulator.is_stable, or global_lmi")
    chosen = Solver.checked(solver)
    components = problem.topology.components
    channels = loop.state_feedback(range(len(problem)))
    stabilizing = regulator.is_stable
    locally_stable = all(stacks.radius(channel.A) < STABLE_RADIUS for channel in channels)
    local = _all([LyapunovProof.find([i], c.A) for i, c in enumerate(channels)])
    certified = () if regulator.certificate is None else regulator.certificate.proofs
    known = [proof for proof in certified if proof.kind != ObserverProof.NAME]
    bases = _bases(problem, known)

    passed: list[Proof] = []
    structured: list[Proof] = []
    if stabilizing and local:
        passed = _theorem_3(loop, [bases, _bases(problem, local)], chosen)
        bases = _bases(problem, passed) or bases
    if stabilizing:
        structured = _all([_structured(loop, c, channels, bases, chosen) for c in components])
        known = known or structured or _all([_full(c, channels) for c in components])
    proofs = dict(zip(MEANINGS, (known, structured, local, passed), strict=True))
    verdicts = (stabilizing, bool(structured), locally_stable, bool(passed))
    return GainSets(dict(zip(MEANINGS, verdicts, strict=True)), proofs)


def _all(proofs: Sequence[Proof | None]) -> list[Proof]:
    found = [proof for proof in proofs if proof is not None]
    return found if len(found) == len(proofs) else []


def _bases(problem: Problem, proofs: Sequence[Proof]) -> dict[int, Array]:
    """Return a factor of each agent's part of the Lyapunov matrices."""
    bases = {}
    for proof in proofs:
        blocks: Sequence[Array] = proof.P
        if proof.kind == LyapunovProof.NAME:
            ends = np.cumsum([problem.agents[i].order for i in proof.agents])
            blocks = [proof.P[0][a:b, a:b] for a, b in zip([0, *ends], ends, strict=False)]
        bases.update({i: stacks.cholesky(P).T for i, P in zip(proof.agents, blocks, strict=False)})
    return bases if all(map(stacks.finite, bases.values())) else {}


def _full(component: Component, channels: Sequence[Channel]) -> Proof | None:
    A = networked([channels[i] for i in component.agents], component.M)
    small = A.shape[0] <= MOST_DENSE_STATES
    return LyapunovProof.find(component.agents, A.toarray()) if small else None


def _structured(
    loop: ClosedLoop,
    component: Component,
    channels: Sequence[Channel],
    bases: Mapping[int, Array],
    solver: Solver,
) -> Proof | None:
    problem = loop.problem
    agents = component.agents
    members = [channels[i] for i in agents]
    if not component.is_cycle:
        return StructuredProof.find_alone(agents[0], members[0].A)
    if bases:
        # Small-gain matrices become a structured one when weighted by the Perron vectors.
        for scales in (np.ones(len(agents)), perron.evening_scales(component.M)):
            weighted = [bases[i] * scale for i, scale in zip(agents, scales, strict=True)]
            if proofs := StructuredProof.find([component], members, weighted):
                return proofs[0]
    cycles = Cycles(problem, [component], solver)

    def starts() -> Iterator[list[FeedbackTransform]]:
        rough = zip(agents, from_lqr(problem, agents), strict=True)
        yield [FeedbackTransform.fixed(loop.gains[i], transform.L) for i, transform in rough]
        if fitted := _bases(problem, _all([_full(component, channels)])):
            yield [FeedbackTransform.fixed(loop.gains[i], fitted[i]) for i in agents]

    try:
        return first_success(partial(global_design.solve_at, cycles, 1.0), starts()).proofs[0]
    except InfeasibleError:
        return None


def _theorem_3(
    loop: ClosedLoop, guesses: Sequence[Mapping[int, Array]], solver: Solver
) -> list[Proof]:
    """Return a proof for every agent, or none. The smallest r is the easiest."""
    problem = loop.problem
    proofs = []
    bounds = Bounds.of(problem.topology)
    if bounds.hopeless and any(agent.lasting for agent in problem.agents):
        return []
    for i, agent in enumerate(problem.agents):
        fixed = [FeedbackTransform.fixed(loop.gains[i], bases[i]) for bases in guesses if bases]
        if not fixed:
            raise solver.failure(f"agent {i} is too ill-conditioned for Theorem 3")
        try:
            proofs.append(local_design.theorem_3_proof(i, agent.loop(), fixed, bounds, solver))
        except InfeasibleError:
            return []
    return list(proofs)
