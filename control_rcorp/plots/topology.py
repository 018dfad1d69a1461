"""The graph with its leader."""

from typing import Any

import control as ct
import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from control_rcorp.model.graph import Graph, topology_of
from control_rcorp.model.network import Network
from control_rcorp.plots import canvas
from control_rcorp.support import arguments
from control_rcorp.support.types import Array

MOST_LABELLED = 30
MOST_FOR_SPRINGS = 150
LEADER = -1
COLOURS = {"leader": "gold", "hears the leader": "#f4a261", "other agents": "#a8d0e6"}


def graph_plot(graph: Graph | Network, *, ax: Axes | None = None) -> ct.ControlPlot:
    """Draw who hears whom. An arrow points from the speaker to the listener.

    Up to 30 agents get names, and weights where they are not all 1. Past that, a line's width
    shows its weight.

    Parameters
    ----------
    graph : Graph or Network
        A network gives the agents their names.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    control.ControlPlot
    """
    names = graph.names if isinstance(graph, Network) else None
    graph = graph.graph if isinstance(graph, Network) else arguments.instance(graph, Graph, "graph")
    (panel,), count = canvas.axes_for(ax, size=(7, 5.5)), len(graph)
    G = nx.from_scipy_sparse_array(topology_of(graph).weights.T, create_using=nx.DiGraph)
    G.add_weighted_edges_from(
        (LEADER, int(i), graph.pinning[i]) for i in graph.pinning.nonzero()[0]
    )
    roles = [2 - int(gain > 0) for gain in graph.pinning] + [0]
    colours = [list(COLOURS.values())[role] for role in roles]
    places = _layout(G)
    if count <= MOST_LABELLED:
        labels = {i: canvas.plain(names[i]) if names else str(i) for i in range(count)}
        _draw_small(panel, G, places, colours, {**labels, LEADER: "leader"})
    else:
        _draw_large(panel, G, places, colours)
    key = [Line2D([], [], ls="", marker="o", color=c, label=role) for role, c in COLOURS.items()]
    panel.legend(
        handles=key, ncols=3, loc="upper center", bbox_to_anchor=(0.5, 0), frameon=False, fontsize=9
    )
    panel.set_axis_off()
    return canvas.control_plot([panel])


def _layout(G: nx.DiGraph) -> dict[int, Array]:
    both_ways = G.to_undirected()
    if len(G) <= MOST_FOR_SPRINGS and nx.is_connected(both_ways):
        return dict(nx.kamada_kawai_layout(both_ways, weight=None))
    depths = nx.single_source_shortest_path_length(G, LEADER)
    unreached = [node for node in G if node not in depths]
    depths.update(dict.fromkeys(unreached, max(depths.values()) + 1))
    layers = list(nx.utils.groups(depths).values())
    if len(layers) > 25:  # a long chain winds outwards
        turns = np.sqrt(np.arange(1, len(G) + 1) * np.pi * 2)
        spiral = turns[:, None] * np.column_stack([np.cos(turns), np.sin(turns)]) / turns[-1]
        return dict(zip([LEADER, *range(len(G) - 1)], spiral, strict=True))
    return dict(nx.shell_layout(G, [sorted(layer) for layer in layers]))


def _draw_small(
    panel: Axes, G: nx.DiGraph, places: dict[int, Array], colours: list[str], labels: dict[int, str]
) -> None:
    size, font = (1300, 9) if len(G) <= 10 else (450, 7)
    bend = {"connectionstyle": "arc3,rad=0.12", "node_size": size, "ax": panel}
    nx.draw_networkx_nodes(G, places, node_color=colours, node_size=size, ax=panel)
    nx.draw_networkx_labels(G, places, labels, font_size=font, ax=panel)
    nx.draw_networkx_edges(G, places, edge_color="0.3", arrowsize=14, **bend)
    panel.margins(0.1)
    weights = {(j, i): f"{weight:.3g}" for j, i, weight in G.edges(data="weight")}
    if set(weights.values()) != {"1"} and len(weights) <= 80:
        nx.draw_networkx_edge_labels(G, places, weights, 0.4, font - 1, rotate=False, **bend)


def _draw_large(panel: Axes, G: nx.DiGraph, places: dict[int, Array], colours: list[str]) -> None:
    edges = list(G.edges(data="weight"))
    tails, heads = (np.array([places[edge[end]] for edge in edges]) for end in (0, 1))
    weights = np.array([weight for *_, weight in edges])
    alpha = float(np.clip(20 / np.sqrt(len(edges)) * len(G) / len(edges), 0.05, 0.8))
    widths = 0.2 + 0.8 * weights / weights.max()
    panel.add_collection(
        LineCollection(list(np.stack([tails, heads], 1)), colors="0.4", lw=widths, alpha=alpha)
    )
    # Arrowheads sit along the edges, where the nodes do not hide them.
    shape: dict[str, Any] = {
        "width": 0.003 if len(G) <= MOST_FOR_SPRINGS else 0.0015,
        "headwidth": 4,
        "minshaft": 1,
    }
    directions = (heads - tails) / (np.linalg.norm(heads - tails, axis=1)[:, None] + 1e-12)
    panel.quiver(
        *(0.3 * tails + 0.7 * heads).T,
        *directions.T,
        **{"angles": "xy", "pivot": "mid", "scale": 0.2 / shape["width"], **shape},
        color="0.3",
        alpha=alpha,
    )
    sizes = [max(2, 3000 / len(G) ** 0.85)] * (len(G) - 1) + [150]
    nx.draw_networkx_nodes(G, places, node_color=colours, node_size=sizes, ax=panel)
    panel.set_aspect("equal")
