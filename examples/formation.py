"""Robots of different masses and orders keep a square while its centre circles, in a wind."""

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np

import control_rcorp as rc

dt = 0.1
circle = rc.Exosystem.sine(0.2, amplitude=4, phase=[np.pi / 2, 0], dt=dt)
leader = circle + rc.Exosystem.constant(0)  # v = [sin, cos, 1]
corners = [(1, 1), (-1, 1), (-1, -1), (1, -1)]
references = [np.column_stack([circle.F, corner]) for corner in corners]

wind = [[0, 0, 0.5], [0, 0, -0.3]]
robots = [
    rc.plants.planar_robot(1.0, 0.5, dt=dt, disturbance=wind, name="light"),
    rc.plants.planar_robot(4.0, 1.0, dt=dt, disturbance=wind, name="heavy"),
    rc.agent(np.eye(2), dt * np.eye(2), np.eye(2), dt=dt, name="wheeled"),  # speed commands
    rc.plants.planar_robot(2.0, 0.0, dt=dt, disturbance=wind, name="hover"),
]
links = nx.DiGraph([("leader", 0), ("leader", 2), (0, 1), (1, 2), (2, 3), (3, 0)])
graph = rc.Graph.from_networkx(links, "leader", nodelist=range(4))
network = rc.Network(robots, graph, leader, F=references)

regulator = rc.design(network, settling_time=40)
response = rc.regulation_response(regulator, 96)
print(network, regulator, response, sep="\n\n")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 5), layout="constrained")
rc.graph_plot(network, ax=left)
right.plot(*circle.F @ circle.trajectory(response.time), "k--", linewidth=0.8, label="leader")
# Whole paths would cross each other, so the last lap is shown at a few moments.
moments = np.searchsorted(response.time, np.linspace(70, 95, 5))
for k in moments:
    right.fill(*response.outputs[..., k].T, color="0.9")
    right.text(
        *0.5 * response.outputs[..., k].mean(axis=0), f"{response.time[k]:.0f} s", ha="center"
    )
for name, path in zip(network.names, response.outputs, strict=True):
    right.plot(*path[:, moments], "o", label=name)
right.set(aspect="equal", xlabel="x (m)", ylabel="y (m)")
right.legend(loc="upper left", bbox_to_anchor=(1, 1))
figure.savefig("formation.png")
