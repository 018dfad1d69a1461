"""What the global LMIs share: some components of a network, their coupling and their frames."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from control_rcorp.lmi.frames import Frame, careful_frames, output_units, quick_frames
from control_rcorp.lmi.split import Coupling
from control_rcorp.model.graph import Component
from control_rcorp.model.network import Network
from control_rcorp.numerics import perron
from control_rcorp.numerics.solvers import Solver
from control_rcorp.proofs.certificate import Proof
from control_rcorp.proofs.lyapunov import joined, structured_proofs
from control_rcorp.support.types import Array

FALLBACK_BYTES = 5e7  # for an LMI that nobody asked for by name: about a second a solve


class Cycles:
    """Strongly connected components, without the edges between them, which cannot destabilise.

    `orders(i, n, p)` lists the orders of the inequalities of agent i, which has n states and p
    outputs. They are checked against the memory limit before any other work.
    """

    def __init__(
        self,
        network: Network,
        components: Sequence[Component],
        solver: Solver,
        orders: Callable[[int, int, int], list[int]],
    ) -> None:
        self.network, self.components, self.solver = network, components, solver
        self.agents, M = joined(components)
        own = [d for i in self.agents for d in orders(i, network._order(i), network._p)]
        self.coupling = Coupling(M, network._p, solver, own)
        self.loops = [network._loop(i) for i in self.agents]

    def starts(self, alpha: float) -> Iterator[list[Frame]]:
        """Yield frames to try for this radius."""
        if alpha == 1:
            yield quick_frames(self.network, self.agents)
        peak = perron.loop_peak(max(component.root for component in self.components))
        yield careful_frames(self.network, self.agents, peak, alpha)

    def scaled(self, frames: Sequence[Frame]) -> list[tuple[Frame, Array]]:
        """Return each agent's frame with its inputs normalised, and its output units."""
        common = output_units(self.loops, frames)
        units = [common[: self.coupling.outputs(k)] for k in range(len(frames))]
        return [
            (frame.with_unit_inputs(loop, unit), unit)
            for frame, loop, unit in zip(frames, self.loops, units, strict=True)
        ]

    def proofs(self, frames: Sequence[Frame], alpha: float) -> list[Proof]:
        """Check the paper's Lyapunov inequality itself, on the user's matrices."""
        channels = [loop.closed(frame.K) for loop, frame in zip(self.loops, frames, strict=True)]
        proofs = structured_proofs(self.components, channels, [f.L for f in frames], alpha)
        if proofs is None:
            raise self.solver.failure()
        return proofs


def typical_size(matrices: Sequence[Array]) -> float:
    """Return a common scale for a homogeneous solution, so that frames do not drift in size."""
    return float(np.mean([np.trace(Q) / max(1, len(Q)) for Q in matrices])) or 1.0
