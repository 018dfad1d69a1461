"""Four converters on a DC grid. Gains that ignore the lines fail, and those that know them hold."""

import matplotlib.pyplot as plt
import numpy as np

import control_rcorp as rc

dt, supply, inductance, resistance = 1e-5, 100, 100e-6, 2e-3  # s, V, H and Ω
capacitances, loads = [75e-6, 50e-6, 56e-6, 62e-6], [2.5, 3.5, 4.5, 5.5]  # F and A
lines = {(0, 1): 1.75, (1, 2): 3.5, (1, 3): 1.75}  # Ω

# Each converter has the states [voltage, current], and its duty cycle as control.
A, B, E, radio = np.zeros((8, 8)), np.zeros((8, 4)), np.zeros(8), np.zeros((4, 4))
for i, (C, load) in enumerate(zip(capacitances, loads, strict=True)):
    A[2 * i : 2 * i + 2, 2 * i : 2 * i + 2] = (
        [0, 1 / C],
        [-1 / inductance, -resistance / inductance],
    )
    B[2 * i + 1, i], E[2 * i] = supply / inductance, -load / C
for ends, ohms in lines.items():
    for i, j in (ends, ends[::-1]):
        A[2 * i, [2 * i, 2 * j]] += np.array([-1, 1]) / (ohms * capacitances[i])
        radio[i, j] = 1
grid = rc.agent(A, B, np.eye(8)[::2], E=E, dt=0).sample(dt)

# Only converter 0 is told the 48 V. The others hear of it along the lines.
graph, leader = rc.Graph(radio, [1, 0, 0, 0]), rc.Exosystem.constant(48, dt=dt)
network = rc.Network.from_plant(grid, graph, leader, law=rc.Relay())

# Given only the diagonal blocks, the library must believe that they do not act on each other.
goals = {"settling_time": 2e-3, "input_limit": 1}
blind = rc.design(rc.Network(network.agents, graph, leader, law=rc.Relay()), **goals)
exposed = rc.Regulator(network, blind.gains)
print(f"Without the lines: a radius of {blind.spectral_radius:.4f} on the blocks", end=", ")
print(f"and of {exposed.spectral_radius:.4f} on the grid\n")

regulator = rc.design(network, **goals)
print(regulator, rc.regulation_info(regulator), sep="\n\n")
assert regulator.is_stable
assert not exposed.is_stable

figure, axes = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
rc.graph_plot(network, ax=axes[0])
titles = "Designed without the lines", "Designed with them"
for panel, own, title in zip(axes[1:], (exposed, regulator), titles, strict=True):
    response = rc.regulation_response(own, 5e-3)
    panel.plot(1e3 * response.time, response.outputs[:, 0].T, linewidth=1)
    panel.axhline(48, color="black", linestyle="--", linewidth=0.9)
    panel.set(title=title, xlabel="time (ms)", ylabel="voltage (V)")
figure.savefig("microgrid.png", dpi=90)
print("Saved microgrid.png")
