"""One plant that is shared among agents: its diagonal blocks, and what lies outside them."""

import contextlib
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from control_rcorp.errors import ModelError
from control_rcorp.model.continuous import speed_matrix
from control_rcorp.model.plant import Plant
from control_rcorp.numerics import stacks
from control_rcorp.numerics.scaling import in_natural_units
from control_rcorp.numerics.sparse import block_diagonal, dense
from control_rcorp.support.types import Array, Sparse

FAINT = 1e-6  # of the strongest entry; a link that is weaker is rounding, or too faint to draw


class Shares(NamedTuple):
    """For each agent, the places of its states and of its controls in the user's plant."""

    states: tuple[Array, ...]
    controls: tuple[Array, ...]

    def split(self, whole: Plant) -> tuple[list[Plant], "Interaction"]:
        """Return the diagonal blocks of the user's plant, and the rest."""
        outputs = np.split(np.arange(len(whole.C)), len(self.states))
        blocks = list(map(whole.reordered, outputs, self.controls, self.states))
        x, u = map(np.concatenate, self)
        ordered = whole.reordered(slice(None), u, x)
        rest = (sp.csr_array(ordered[k]) - X for k, X in enumerate(_diagonal_blocks(blocks)))
        return blocks, Interaction(*rest)


class Interaction(NamedTuple):
    """What A, B, C and D have outside their diagonal blocks, with signals in the agents' order."""

    A: Sparse
    B: Sparse
    C: Sparse
    D: Sparse

    def __bool__(self) -> bool:
        return any(X.count_nonzero() for X in self)

    def repeated(self, times: int) -> Self:
        """Return that of so many copies of the network."""
        return type(self)(*(sp.csr_array(sp.block_diag([X] * times)) for X in self))

    def scaled(self, factors: Callable[[str, int], Array]) -> Self:
        """Multiply the entries of each matrix, given its letter and their number."""
        copies = [X.copy() for X in self]
        for X, name in zip(copies, self._fields, strict=True):
            X.data = X.data * factors(name, X.nnz)
        return type(self)(*copies)

    def between(self, plants: Sequence[Plant]) -> Sparse:
        """Return the agents' matrix whose entry (i, j) is not zero where j acts on i."""
        return _by_agent(sp.block_array([[self.A, self.B], [self.C, self.D]]), plants)


class SharedPlant(tuple[Plant, ...]):
    """The diagonal blocks of one true plant, with what lies outside them."""

    interaction: Interaction

    @classmethod
    def of(cls, plants: Iterable[Plant], interaction: Interaction) -> Self:
        """Join the two."""
        joined = cls(plants)
        joined.interaction = interaction
        return joined


def with_blocks(plants: Sequence[Plant], blocks: Sequence[Plant]) -> Sequence[Plant]:
    """Return true plants with other diagonal blocks."""
    return SharedPlant.of(blocks, plants.interaction) if isinstance(plants, SharedPlant) else blocks


def whole_plant(plants: Sequence[Plant], interaction: Interaction | None) -> Plant:
    """Return all the plants as one, with its signals in the agents' order."""
    parts = _diagonal_blocks(plants)
    if interaction:
        parts = [diagonal + rest for diagonal, rest in zip(parts, interaction, strict=True)]
    *_, E, H = zip(*plants, strict=True)
    A, B, C, D = map(dense, parts)
    return Plant(A, B, C, D, np.vstack(E), np.vstack(H))


def _diagonal_blocks(plants: Sequence[Plant]) -> list[Sparse]:
    """Return the A, B, C and D of the plants side by side."""
    return [block_diagonal([plant[k] for plant in plants]) for k in range(4)]


def physical_links(plants: Sequence[Plant], interaction: Interaction) -> Sparse:
    """Return `Interaction.between` without the links that only sampling has made.

    Within a sample every part of a grid reaches every other. So the continuous model is asked too.
    """
    A, B, C, D = in_natural_units(*whole_plant(plants, interaction)[:4])
    forms = []
    change = A - np.eye(len(A))
    speeds = [np.eye(len(A))]
    with contextlib.suppress(ModelError):
        speeds.append(speed_matrix(A, 1))
    for W in speeds:
        sizes = np.abs(stacks.block([[W @ change, W @ B], [C, D]]))
        strong = sizes > FAINT * sizes.max(axis=1, keepdims=True)
        links = _by_agent(sp.csr_array(1.0 * strong), plants)
        forms.append(sp.csr_array(links - sp.diags_array(links.diagonal())))
    return min(forms, key=lambda links: links.count_nonzero())


def _by_agent(X: Sparse, plants: Sequence[Plant]) -> Sparse:
    """Count the entries of [A B; C D] between each two agents."""
    agents = np.arange(len(plants))
    entries = sp.coo_array(X)
    x, u, y = (
        agents.repeat(sizes) for sizes in np.transpose([(*p.B.shape, len(p.C)) for p in plants])
    )
    ends = np.r_[x, y][entries.row], np.r_[x, u][entries.col]
    counts = sp.csr_array((1.0 * (entries.data != 0), ends), shape=(len(plants),) * 2)
    counts.eliminate_zeros()
    return counts
