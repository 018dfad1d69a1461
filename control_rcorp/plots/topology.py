"""The graph with its leader."""

from __future__ import annotations  # keeps ArrayLike short in help()

from collections.abc import Mapping
from typing import Any

import control as ct
import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from control_rcorp.model.graph import Graph, topology_of
from control_rcorp.model.interaction import physical_links
from control_rcorp.model.topology import LEADER
from control_rcorp.network.network import Network, problem_of
from control_rcorp.plots import canvas
from control_rcorp.plots.layout import MOST_FOR_SPRINGS, places_of, read_places
from control_rcorp.support.types import Array

MOST_LABELLED = 30
MOST_NUMBERED = 80
MOST_ARROWS = 300
BAND: dict[str, Any] = {"color": "#c9e4c5", "label": "act on each other"}
GOLD, ORANGE, BLUE = "gold", "#f4a261", "#a8d0e6"
ROLES = {"leader": GOLD, "hears the leader": ORANGE, "other agents": BLUE}


def graph_plot(
    graph: Graph | Network, *, pos: Mapping[Any, ArrayLike] | None = None, ax: Axes | None = None
) -> ct.ControlPlot:
    """Draw who hears whom. An arrow points from the speaker to the listener.

    Up to 80 agents get numbers. Up to 30 get names, and weights where they are not all 1; past
    that, a line's width shows its weight. A long chain is folded into rows. Where plants act on
    each other, a broad band joins them.

    Parameters
    ----------
    graph : Graph or Network
        A network gives the agents their names.
    pos : mapping, optional
        Each agent's point in the plane, by index or name, as networkx's layouts give them. The
        leader's is under ``"leader"``, and by default it stands to the left.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    control.ControlPlot

    See Also
    --------
    Graph, pole_plot, peak_plot
    """
    physical = nx.Graph()
    names: tuple[str, ...] = ()
    if isinstance(graph, Network):
        problem = problem_of(graph)
        names = graph.names
        graph = graph.graph
        if problem.interaction:
            links = physical_links(problem.plants, problem.interaction)
            physical.add_edges_from(np.transpose(links.nonzero()).tolist())
    weights = topology_of(graph).weights
    pinning = graph.pinning
    (panel,) = canvas.axes_for(ax, size=(7, 5.5))
    count = len(graph)
    G = nx.from_scipy_sparse_array(weights.T, create_using=nx.DiGraph)
    G.add_weighted_edges_from((LEADER, i, f) for i, f in enumerate(pinning) if f)
    colours = [GOLD if i == LEADER else ORANGE if pinning[i] else BLUE for i in G]
    if pos is None:
        places = places_of(nx.compose(G, physical.to_directed()))
    else:
        places = read_places(pos, G, names)
    bands = [[places[i], places[j]] for i, j in physical.edges]
    if bands:
        panel.add_collection(LineCollection(bands, lw=max(1.5, 9 - count / 12), zorder=0, **BAND))
    if count <= MOST_NUMBERED and G.number_of_edges() <= MOST_ARROWS:
        _draw_small(panel, G, places, colours, names if count <= MOST_LABELLED else ())
    else:
        _draw_large(panel, G, places, colours)
    key = [Line2D([], [], ls="", marker="o", color=c, label=role) for role, c in ROLES.items()]
    if LEADER not in G:
        key = []
    if bands:
        key.append(Line2D([], [], lw=6, **BAND))
    panel.legend(
        handles=key,
        ncols=2 if len(key) > 3 else 3,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        frameon=False,
        fontsize=9,
    )
    panel.set_axis_off()
    return canvas.control_plot([panel])


def _framed(panel: Axes, points: Array, aside: float) -> float:
    """Fit the points in, with `aside` pt free on the right. Return their spacing in pt."""
    nearest = KDTree(points).query(points, 2)[0][:, 1]
    gap = max(nearest.min(), 0.8 * np.median(nearest))
    gap = gap if 0 < gap < np.inf else 1
    low = points.min(axis=0) - 0.6 * gap
    high = points.max(axis=0) + 0.6 * gap
    size = np.array(panel.bbox.size) * 72 / panel.figure.dpi
    free = size - [min(aside, size[0] / 2), 0]
    scale = (free / (high - low)).min()
    low = (low + high - free / scale) / 2
    high = low + size / scale
    panel.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    return float(gap * scale)


def _draw_small(
    panel: Axes,
    G: nx.DiGraph,
    places: dict[int, Array],
    colours: list[str],
    names: tuple[str, ...],
) -> None:
    key = [f"{i}  {canvas.plain(name)}" for i, name in enumerate(names) if name != f"agent{i}"]
    key_width = 5 * max(map(len, key), default=0)
    spacing = _framed(panel, np.array(list(places.values())), key_width)
    diameter = float(np.clip(0.45 * spacing, 10, 26))  # half of a short edge is left for its arrow
    font = min(9, 0.65 * diameter)
    weights = nx.get_edge_attributes(G, "weight")
    written = len(G) <= MOST_LABELLED + 1 and len(weights) <= 80
    bend = {"connectionstyle": "arc3,rad=0.22", "node_size": diameter**2, "ax": panel}
    heaviest = max(weights.values(), default=1)
    widths = 1.0 if written else [0.3 + w / heaviest for w in weights.values()]
    nx.draw_networkx_nodes(G, places, node_color=colours, node_size=diameter**2, ax=panel)
    numbers = {i: "L" if i == LEADER else str(i) for i in G}
    nx.draw_networkx_labels(G, places, numbers, font_size=font, ax=panel)
    arrow = int(np.clip(0.3 * spacing, 7, 14))
    nx.draw_networkx_edges(G, places, edge_color="0.3", width=widths, arrowsize=arrow, **bend)
    if written and set(weights.values()) - {1}:
        labels = {edge: f"{weight:.3g}" for edge, weight in weights.items()}
        nx.draw_networkx_edge_labels(G, places, labels, 0.4, font - 1, rotate=False, **bend)
    # Beside their nodes, names would hide the arrows.
    for row, text in enumerate(key):
        place = (-key_width, 9.5 * (len(key) / 2 - row))
        panel.annotate(text, (1, 0.5), place, "axes fraction", "offset points", fontsize=8)


def _draw_large(panel: Axes, G: nx.DiGraph, places: dict[int, Array], colours: list[str]) -> None:
    *ends, weights = zip(*G.edges(data="weight") or [(0, 0, 1)], strict=True)
    edges = np.array([[places[i] for i in end] for end in ends])
    tails, heads = edges
    count = len(weights)
    alpha = np.clip(20 * len(G) / count**1.5, 0.05, 0.8)
    widths = 0.2 + 0.8 * np.divide(weights, max(weights))
    segments = list(edges.swapaxes(0, 1))
    panel.add_collection(LineCollection(segments, colors="0.4", lw=widths, alpha=alpha))
    # Arrowheads sit along the edges, where the nodes do not hide them.
    width = 0.003 if len(G) <= MOST_FOR_SPRINGS else 0.0015
    steps = heads - tails
    directions = steps / (np.linalg.norm(steps, axis=1)[:, None] + 1e-12)
    panel.quiver(
        *(tails + 0.7 * steps).T,
        *directions.T,
        angles="xy",
        pivot="mid",
        scale=0.2 / width,
        width=width,
        headwidth=4,
        color="0.3",
        alpha=alpha,
    )
    sizes = [150 if i == LEADER else max(2, 3000 / len(G) ** 0.85) for i in G]
    nx.draw_networkx_nodes(G, places, node_color=colours, node_size=sizes, ax=panel)
    panel.set_aspect("equal")
