"""The network's closed loop, from its nodes, in sparse form."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from control_rcorp.loop.node import Node
from control_rcorp.model.network import Network
from control_rcorp.model.plant import Plant
from control_rcorp.numerics.contraction import Channel
from control_rcorp.numerics.sparse import block_diagonal, per_output
from control_rcorp.support.types import Array, Sparse


class SparseLoop(NamedTuple):
    """s⁺ = As + Bv, y = Cs + Hv, e = y - Fv and u = Us, with s = [x; z; x̂]."""

    A: Sparse
    B: Array
    C: Sparse
    H: Array
    F: Array
    U: Sparse


def coupled(channels: Sequence[Channel], M: Sparse) -> Sparse:
    """Return diag(A_f) + diag(B_f)(M ⊗ I)diag(C_f), with the states ordered agent by agent."""
    A, Bf, C = (block_diagonal(blocks) for blocks in zip(*channels, strict=True))
    return A + Bf @ per_output(M, len(channels[0].C)) @ C


def state_order(network: Network, orders: Sequence[int]) -> Array:
    """Return the indices that sort agent-by-agent states into [x; z; x̂]."""
    sizes = [
        (len(plant.A), len(model.G1), order - len(plant.A) - len(model.G1))
        for plant, model, order in zip(
            network._plants, network.internal_models, orders, strict=True
        )
    ]
    return np.argsort(np.repeat(np.tile([0, 1, 2], len(sizes)), np.ravel(sizes)), kind="stable")


def assemble(network: Network, plants: Sequence[Plant], nodes: Sequence[Node]) -> SparseLoop:
    """Join the nodes over the graph."""
    network._require_virtual_errors()
    A, Bf, _, C, U = (block_diagonal(blocks) for blocks in zip(*nodes, strict=True))
    H, F = np.vstack([plant.H for plant in plants]), np.vstack(network._references)
    heard = Bf @ per_output(network.graph._M, network._p)
    B = np.vstack(list(map(Node.drive, nodes, plants, network._references))) + heard @ (H - F)
    order = state_order(network, [len(node.A) for node in nodes])
    return SparseLoop((A + heard @ C)[order][:, order], B[order], C[:, order], H, F, U[:, order])
