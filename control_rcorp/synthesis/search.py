"""Direct search on the spectral radius, for gains that no LMI finds."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.linalg

from control_rcorp.errors import InfeasibleError, ModelError, SizeError, SolverError
from control_rcorp.lmi.frames import careful_frames, quick_frames
from control_rcorp.loop import spectrum
from control_rcorp.loop.assembly import coupled
from control_rcorp.model.conditions import require_conditions
from control_rcorp.model.graph import Component
from control_rcorp.model.network import Network
from control_rcorp.numerics import perron, stacks
from control_rcorp.numerics.contraction import Channel, basis_inverse
from control_rcorp.numerics.descent import descend
from control_rcorp.proofs.certificate import Certificate, Proof
from control_rcorp.proofs.lyapunov import lyapunov_proof
from control_rcorp.regulator import Regulator
from control_rcorp.support import arguments
from control_rcorp.support.display import agent_list, radius_text
from control_rcorp.support.guard import guarded
from control_rcorp.support.types import Array
from control_rcorp.support.workers import progress_bar

MOST_STATES = 100  # in one component
MOST_TOTAL_STATES = 500
STARTS = 24
EVALUATIONS = 400  # for each start


@guarded
def design_search(
    network: Network, *, start: Any = None, seed: int | None = 0, progress: bool = True
) -> Regulator:
    """Minimise the spectral radius directly, by BFGS from a bounded number of starts.

    The result is fast and can be fragile. Check it with `robustness_margin`.

    Parameters
    ----------
    network : Network
        A small problem: at most 100 states in one strongly connected component, and 500 in all.
    start : Regulator or sequence of array_like, optional
        Gains for u = -K[x; z] to improve on. The result is never slower than they are.
    seed : int, optional
        For the random starts. The same seed gives the same gains.
    progress : bool, optional
        False turns the progress bar off.

    Returns
    -------
    Regulator

    Raises
    ------
    InfeasibleError
        If no start led to a stable loop.

    Examples
    --------
    >>> rc.design_search(rc.paper.example_2().network).is_stable
    True
    """
    rng = np.random.default_rng(arguments.seed_sequence(seed))
    require_conditions(network)
    if isinstance(start, Regulator):
        if start._observers:
            raise ModelError("start has observers. Search first, and add observers afterwards.")
        start = start.gains
    given = None if start is None else Regulator(network, start).gains
    components = network.graph._components
    require_small(network, components)
    gains: dict[int, Array] = {}
    proofs = []
    total = STARTS * len(components)
    with progress_bar("Searching", total, arguments.flag(progress, "progress")) as advance:
        for component in components:
            try:
                found, proof = search_component(network, component, rng, advance, 1.0, given)
            except InfeasibleError as error:
                raise InfeasibleError(
                    f"The search found no stabilising gain for {agent_list(component.agents)}: "
                    f"{error}. Try another seed or a start, or pin more agents."
                ) from None
            gains.update(zip(component.agents, found, strict=True))
            proofs.append(proof)
    ordered = [gains[i] for i in range(len(network))]
    return Regulator._designed(network, ordered, "search", Certificate(proofs))


def require_small(network: Network, components: Sequence[Component]) -> None:
    """Refuse a search that would take too long."""
    orders = [sum(map(network._order, component.agents)) for component in components]
    if max(orders) > MOST_STATES or sum(orders) > MOST_TOTAL_STATES:
        raise SizeError(
            f"The search is limited to {MOST_STATES} states in one strongly connected component "
            f"and {MOST_TOTAL_STATES} in all, but here they are {max(orders):,} and "
            f"{sum(orders):,}. Use design or design_global."
        )


class _Landscape:
    """A component's spectral radius, as a function of the gains in well-scaled frames."""

    def __init__(self, network: Network, component: Component) -> None:
        self.loops, self.M = [network._loop(i) for i in component.agents], component.M
        frames = careful_frames(network, component.agents, perron.loop_peak(component.root), 1)
        p = np.ones(network._p)
        self.frames = [f.with_unit_inputs(x, p) for f, x in zip(frames, self.loops, strict=True)]
        views = [f.view(x, p) for f, x in zip(self.frames, self.loops, strict=True)]
        A, B, Bf, C, D = (scipy.linalg.block_diag(*X) for X in zip(*views, strict=True))
        heard = Bf @ np.kron(self.M.toarray(), np.diag(p))
        self.A, self.B = A + heard @ C, B + heard @ D
        self.shapes = [view.B.T.shape for view in views]
        self.free = scipy.linalg.block_diag(*map(np.ones, self.shapes)) > 0

    def __call__(self, x: Array) -> tuple[float, Array]:
        K = np.zeros(self.free.shape)
        K[self.free] = x
        A = self.A - self.B @ K
        if not (A.size and np.abs(A).max() < 1e12):
            return np.inf if A.size else 0.0, np.zeros(len(x))
        values, vectors = np.linalg.eig(A)
        k = np.abs(values).argmax()
        left = stacks.solve(vectors.T, np.eye(len(A))[:, [k]])[:, 0]
        slope = -(np.outer(left @ self.B, vectors[:, k]) * np.exp(-1j * np.angle(values[k]))).real
        return float(abs(values[k])), slope[self.free]

    def gains(self, x: Array) -> list[Array]:
        pieces = np.split(x, np.cumsum([m * n for m, n in self.shapes])[:-1])
        return [
            frame.K + frame.inputs @ piece.reshape(shape) @ basis_inverse(frame.L)
            for frame, piece, shape in zip(self.frames, pieces, self.shapes, strict=True)
        ]

    def position(self, gains: Sequence[Array]) -> Array:
        pieces = []
        for frame, loop, K in zip(self.frames, self.loops, gains, strict=True):
            effect = np.vstack([basis_inverse(frame.L) @ loop.B, loop.D])
            pieces.append((effect @ frame.inputs).T @ effect @ (K - frame.K) @ frame.L)
        return np.concatenate([piece.ravel() for piece in pieces])

    def channels(self, gains: Sequence[Array]) -> list[Channel]:
        return [loop.closed(K) for loop, K in zip(self.loops, gains, strict=True)]

    def radius(self, gains: Sequence[Array]) -> float:
        """Return what `Regulator.spectral_radius` will, or infinity where it would refuse."""
        whole = Component(tuple(range(len(gains))), self.M, 1.0)
        try:
            return spectrum.radius([whole], self.channels(gains))
        except (SizeError, SolverError):
            return np.inf


def search_component(
    network: Network,
    component: Component,
    rng: np.random.Generator,
    advance: Callable[[int], Any],
    limit: float,
    start: Sequence[Array] | None = None,
) -> tuple[list[Array], Proof]:
    """Return the fastest gains found whose radius can be proved to be within `limit`."""
    landscape = _Landscape(network, component)
    given = None if start is None else [start[i] for i in component.agents]

    def starts() -> Iterator[Array]:
        if given is not None:
            yield landscape.position(given)
        yield np.zeros(landscape.free.sum())
        yield landscape.position([frame.K for frame in quick_frames(network, component.agents)])
        for k in range(STARTS):
            yield rng.standard_normal(landscape.free.sum()) * (0.1, 1, 3)[k % 3]

    order = len(landscape.A)
    budget = max(3, STARTS * 20 // max(order, 20))  # eigenvalues get dear quickly
    visited: list[tuple[float, Array]] = []
    for count, x in zip(range(budget), starts(), strict=False):
        if count >= 6 and min(value for value, _ in visited) < limit:
            break
        visited += descend(landscape, x, EVALUATIONS)
        advance(1)
    visited.sort(key=lambda pair: pair[0])

    # Poles coalesce at a minimum, which can defeat the proof; then back away from it.
    picks = sorted({min(2**k - 1, len(visited) - 1) for k in range(14)})
    candidates = [landscape.gains(visited[k][1]) for k in picks] + ([given] if given else [])
    radii = [landscape.radius(gains) for gains in candidates]
    for k in np.argsort(radii, kind="stable"):
        A = coupled(landscape.channels(candidates[k]), component.M).toarray()
        proof = lyapunov_proof("lyapunov", component.agents, A, limit)
        if proof is not None:
            return candidates[k], proof
    raise InfeasibleError(f"the best radius that it reached was {radius_text(min(radii))}")
