"""What proves a closed loop stable."""

from collections.abc import Sequence
from typing import NamedTuple

from control_rcorp.numerics import stacks
from control_rcorp.support.display import Table, Tabulated, agent_list, radius_text
from control_rcorp.support.types import Array


class Proof(NamedTuple):
    """Matrices that bound the spectral radius of some agents' part of the closed loop.

    Attributes
    ----------
    kind : str
        Which inequality the matrices satisfy; see `Certificate`.
    agents : tuple of int
        The agents that it covers.
    P : tuple of ndarray
        The Lyapunov matrices, in the user's units.
    radius : float
        The bound α.
    margin : float
        By how much the inequality held in NumPy, relative to P. It is positive.
    peak : float or None
        The γ of a small-gain inequality.
    extra : tuple of (str, ndarray)
        Further matrices of the inequality, by name.
    """

    kind: str
    agents: tuple[int, ...]
    P: tuple[Array, ...]
    radius: float
    margin: float
    peak: float | None = None
    extra: tuple[tuple[str, Array], ...] = ()


class Certificate(Tabulated):
    """The proofs that together bound the closed loop's spectral radius.

    The spectrum is the union of those of the graph's strongly connected components, so each has
    its own proofs. With α the proof's radius and the states ordered agent by agent, the kinds are:

    - ``"structured"``: A P Aᵀ ≺ α²P for the component, with one block of P for each agent.
    - ``"lyapunov"``: the same, with one full P.
    - ``"small_gain"``: for one agent, N diag(P, I) Nᵀ ≺ diag(P, I), where
      N = [A_f/α, B_f/(αγ); C_f, 0] and γρ(M) < 1 within its component. An infinite γ leaves only
      A_f P A_fᵀ ≺ α²P.
    - ``"local"``: the inequalities of the paper's Theorem 3, for one agent.
    - ``"robust"``: the slack inequality of `design_robust`, with a P for each corner.
    - ``"observer"``: (A - LC) P (A - LC)ᵀ ≺ α²P for one agent's estimation error.

    Attributes
    ----------
    proofs : tuple of Proof
        Every agent is in at least one.
    radius : float
        The largest of their radii.
    margin : float
        The smallest of their margins.
    peak_proofs : tuple of Proof
        A ``"small_gain"`` proof with α = 1 for each agent, or none. They give `amplification`.
    amplification : float or None
        A bound on each agent's gain from the reference to its output, at every frequency.
    """

    proofs: tuple[Proof, ...]
    radius: float
    margin: float
    peak_proofs: tuple[Proof, ...]
    amplification: float | None

    def __init__(
        self,
        proofs: Sequence[Proof],
        peak_proofs: Sequence[Proof] = (),
        amplification: float | None = None,
    ) -> None:
        self._set(proofs=tuple(proofs), peak_proofs=tuple(peak_proofs), amplification=amplification)
        self._set(radius=max(p.radius for p in proofs), margin=min(p.margin for p in proofs))

    def _table(self) -> Table:
        rows = []
        for group in stacks.groups(proof.kind for proof in self.proofs):
            alike = [self.proofs[k] for k in group]
            agents = agent_list(sorted(i for proof in alike for i in proof.agents))
            radius, margin = max(p.radius for p in alike), min(p.margin for p in alike)
            rows.append([alike[0].kind, radius_text(radius, bound=True), f"{margin:.2g}", agents])
        title = f"Certificate: spectral radius at most {radius_text(self.radius, bound=True)}"
        return Table(title, ["kind", "radius", "margin", "covers"], rows)
