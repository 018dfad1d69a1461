"""What proves a closed loop stable."""

from collections.abc import Sequence
from numbers import Integral, Real

import numpy as np

from control_rcorp.errors import ModelError
from control_rcorp.loop.closed_loop import ClosedLoop, Regulating, loop_of
from control_rcorp.network.problem import Problem
from control_rcorp.numerics import stacks
from control_rcorp.proofs.bounded_real import (
    AmplificationProof,
    CascadeProof,
    CoupledProof,
    LyapunovProof,
    ObserverProof,
    ScaledSmallGainProof,
    SmallGainProof,
)
from control_rcorp.proofs.local import LocalProof
from control_rcorp.proofs.proof import Kind, Proof, stored
from control_rcorp.proofs.robust import RobustProof
from control_rcorp.proofs.structured import StructuredProof
from control_rcorp.support.display import Table, Tabulated, agent_list, radius_text
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Array

KINDS: dict[str, type[Kind]] = {
    kind.NAME: kind
    for kind in (
        StructuredProof,
        LyapunovProof,
        SmallGainProof,
        ScaledSmallGainProof,
        AmplificationProof,
        LocalProof,
        RobustProof,
        ObserverProof,
        CascadeProof,
        CoupledProof,
    )
}


class Certificate(Tabulated):
    """The proofs that together bound the closed loop's spectral radius.

    The spectrum is the union of those of the graph's strongly connected components, so each has
    its own proofs. With α the proof's radius and the states ordered agent by agent, the kinds are:

    - ``"structured"``: A P Aᵀ ≺ α²P for the component, with one block of P for each agent.
    - ``"lyapunov"``: the same, with one full P.
    - ``"small_gain"``: for one agent, N diag(P, I) Nᵀ ≺ diag(P, I), where
      N = [A_f/α, B_f/(αγ); C_f, 0] and γρ(M) < 1 within its component. An infinite γ leaves only
      A_f P A_fᵀ ≺ α²P.
    - ``"scaled_small_gain"``: the same with B_f U and U⁻¹C_f, for outputs whose units are far
      apart. `extra` holds γ as ``"gamma"``, and the diagonal of U as ``"output_units"``.
    - ``"local"``: the inequalities of the paper's Theorem 3 for one agent, with ``"r"`` in `extra`.
      The bounds on C_f P C_fᵀ, which coincide on some graphs, hold to a relative 1e-6.
    - ``"robust"``: for one agent and each vertex [A B; C D] in ``"corners"``, with a P for each,
      [diag(P, 0) + HᵀΠH, [A_f G/α; C_f G]; ∗, G + Gᵀ - P] ≻ 0, where H = diag(B_fᵀ/α, I). Either
      Π is a multiple of diag(-I, γ²I) and γρ(M) < 1, or Σ J_iᵀ Π_i J_i ≺ 0 for the component,
      where J_i stacks block row i of I and of Mᵀ ⊗ I. An infinite γ leaves Π and C_f out.
    - ``"amplification"``: the small-gain inequality with α = 1 for the whole closed loop, from the
      reference to one agent's output. `extra` holds γ as ``"gamma"``.
    - ``"observer"``: (A - LC) P (A - LC)ᵀ ≺ α²P for one agent's estimation error.
    - ``"cascade"``: A P Aᵀ ≺ α²P for one agent's loop under `Following`, with the law's filters.
    - ``"coupled"``: the same for a component of plants that act on each other, with any observers.

    Attributes
    ----------
    proofs : tuple of Proof
        Every agent is in at least one.
    radius : float
        The largest of their radii.
    margin : float
        The smallest of their margins.
    peak_proofs : tuple of Proof
        A ``"small_gain"`` proof with α = 1 for each agent, or none. They give `amplification`. A
        small tuned network may have an ``"amplification"`` proof for each instead.
    amplification : float or None
        A bound on each agent's gain from the reference to its output, at every frequency.
    alone : bool
        True if it covers each agent only in isolation, as ``gain_sets`` does for K_LA.

    See Also
    --------
    Proof, Regulator
    """

    proofs: tuple[Proof, ...]
    radius: float
    margin: float
    peak_proofs: tuple[Proof, ...]
    amplification: float | None
    alone: bool

    def __init__(
        self,
        proofs: Sequence[Proof],
        peak_proofs: Sequence[Proof] = (),
        amplification: float | None = None,
        *,
        alone: bool = False,
    ) -> None:
        proofs = tuple(proofs)
        peak_proofs = tuple(peak_proofs)
        if not proofs or not all(isinstance(proof, Proof) for proof in proofs + peak_proofs):
            raise ModelError("A Certificate needs one or more Proof objects, as a design gives.")
        self._set(alone=bool(alone))
        self._set(proofs=proofs, peak_proofs=peak_proofs, amplification=amplification)
        self._set(radius=max(p.radius for p in proofs), margin=min(p.margin for p in proofs))

    @guarded
    def verify(self, regulator: Regulating) -> bool:
        """Check the stored matrices again in NumPy, against a regulator's network and gains.

        Every design passes this same check before it returns.

        Parameters
        ----------
        regulator : Regulator
            Any regulator. Its own certificate plays no part.

        Returns
        -------
        bool
            Whether every inequality holds, together they cover the whole loop with its
            observers, and they give `amplification`: on its graph, and on each of its `also_on`.

        Examples
        --------
        >>> regulator = rc.design(rc.paper.example_6().network)
        >>> regulator.certificate.verify(regulator)
        True
        >>> edited = rc.Regulator(regulator.network, [3 * K for K in regulator.gains])
        >>> regulator.certificate.verify(edited)
        False
        """
        loop = loop_of(regulator)
        loops = loop.on_each_graph()
        numbers = loop.problem.graph_numbers
        return all(proves(self, loops[numbers.index(k)]) for k in set(numbers))

    def _table(self) -> Table:
        rows = []
        for alike in stacks.grouped(self.proofs, lambda proof: proof.kind):
            agents = agent_list(sorted(i for proof in alike for i in proof.agents))
            radius = max(p.radius for p in alike)
            margin = min(p.margin for p in alike)
            rows.append([alike[0].kind, radius_text(radius, bound=True), f"{margin:.2g}", agents])
        subject = "each agent alone has a spectral radius of" if self.alone else "spectral radius"
        title = f"Certificate: {subject} at most {radius_text(self.radius, bound=True)}"
        return Table(title, ["kind", "radius", "margin", "covers"], rows)


def proves(certificate: Certificate, loop: ClosedLoop) -> bool:
    """Tell whether a certificate holds for a loop on its first topology."""
    everything = certificate.proofs + certificate.peak_proofs
    return (
        {proof.kind for proof in everything} <= _fitting_kinds(loop)
        and loop.problem.fixed_radius < 1
        and all(_is_well_formed(proof, len(loop.gains)) for proof in everything)
        and all(kind.hold(proofs, loop) for kind, proofs in _by_kind(everything))
        and _covers(certificate, loop)
        and _gives_amplification(everything, certificate.amplification, loop.problem)
    )


def _covers(certificate: Certificate, loop: ClosedLoop) -> bool:
    """Tell whether proofs that hold bound every pole of the loop."""
    count = len(loop.gains)
    observed = {p.agents for p in certificate.proofs if p.kind == ObserverProof.NAME}
    of_feedback = [p for p in certificate.proofs if p.kind != ObserverProof.NAME]
    if certificate.alone:
        return {p.agents for p in of_feedback} == {(i,) for i in range(count)}
    if needs_observer_proofs(loop) and len(observed) < count:
        return False
    components = loop.interconnection.components
    home = {i: k for k, component in enumerate(components) for i in component.agents}
    touching: list[list[Proof]] = [[] for _ in components]
    for proof in of_feedback:
        for k in {home[i] for i in proof.agents}:
            touching[k].append(proof)
    return all(
        any(kind.settle(proofs, component) for kind, proofs in _by_kind(of_component))
        for component, of_component in zip(components, touching, strict=True)
    )


def _gives_amplification(proofs: Sequence[Proof], claimed: float | None, problem: Problem) -> bool:
    if claimed is None:
        return True
    bound = proved_amplification(proofs, problem)
    # The bound comes from a sparse solve, whose last digits differ between machines.
    return bound is not None and bool(bound <= claimed * (1 + 1e-9))


def proved_peaks(proofs: Sequence[Proof], count: int) -> Array:
    """Return the lowest peak gain that is proved for each agent, or infinity."""
    peaks = np.full(count, np.inf)
    for proof in proofs:
        if proof.peak is not None:
            peaks[proof.agents[0]] = min(peaks[proof.agents[0]], proof.peak)
    return peaks


def proved_amplification(proofs: Sequence[Proof], problem: Problem) -> float | None:
    """Return the lowest bound on the amplification that these proofs give, or None."""
    count = len(problem)
    bounds = [problem.amplification(proved_peaks(proofs, count))]
    gammas = {
        p.agents: float(stored(p, "gamma")) for p in proofs if p.kind == AmplificationProof.NAME
    }
    if len(gammas) == count:
        bounds.append(max(gammas.values()))
    return min((bound for bound in bounds if bound is not None), default=None)


def whole_loop_kind(problem: Problem) -> type[LyapunovProof] | None:
    """Return the kind of proof for a loop with a law's filters or coupled plants, or None."""
    if problem.has_filters:
        return CascadeProof
    return CoupledProof if problem.interaction else None


def needs_observer_proofs(loop: ClosedLoop) -> bool:
    """Tell whether a loop has observers whose errors evolve alone."""
    return loop.observers is not None and not loop.problem.interaction


def _fitting_kinds(loop: ClosedLoop) -> set[str]:
    """Return the kinds of proof that take all of this loop into account."""
    kind = whole_loop_kind(loop.problem)
    names = {kind.NAME} if kind else set(KINDS) - {CascadeProof.NAME, ObserverProof.NAME}
    if needs_observer_proofs(loop):
        names.add(ObserverProof.NAME)
    elif not (loop.observers or loop.problem.has_filters):
        names.add(StructuredProof.NAME)
    return names


def _by_kind(proofs: Sequence[Proof]) -> list[tuple[type[Kind], list[Proof]]]:
    return [
        (KINDS[alike[0].kind], alike) for alike in stacks.grouped(proofs, lambda proof: proof.kind)
    ]


def _is_well_formed(proof: Proof, count: int) -> bool:
    """Tell whether a proof has agents of this network, a stable radius and a fitting peak."""
    kind = KINDS[proof.kind]
    return (
        0 < len(proof.agents) == len(set(proof.agents))
        and (len(proof.agents) == 1 or kind.JOINS_AGENTS)
        and all(isinstance(i, Integral) and 0 <= int(i) < count for i in proof.agents)
        and isinstance(proof.radius, Real)
        and 0 < float(proof.radius) <= 1
        and (proof.peak is None or (kind.HAS_PEAK and isinstance(proof.peak, Real)))
    )
