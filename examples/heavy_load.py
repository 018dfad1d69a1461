"""A heavily loaded vehicle breaks the nominal design, and the robust one holds."""

import matplotlib.pyplot as plt
import numpy as np

import control_rcorp as rc

dt = 0.1
network = rc.Network(
    [rc.plants.vehicle(0.2, dt=dt)] * 3, rc.Graph.ring(3), rc.Exosystem.constant(1.0)
)

# A load slows the engine's response and lowers the acceleration that it gives.
corners = [rc.plants.vehicle(lag, gain, dt=dt) for lag in (0.1, 0.8) for gain in (0.4, 1.2)]
loaded = {1: rc.plants.vehicle(0.8, 0.4, dt=dt)}

designs = {"nominal": rc.design(network), "robust": rc.design_robust(network, [corners] * 3)}
figure, axes = plt.subplots(2, figsize=(8, 6), layout="constrained")
for ax, (name, regulator) in zip(axes, designs.items(), strict=True):
    radius = np.abs(regulator.closed_loop(loaded).poles()).max()
    verdict = f"{name} design with agent 1 loaded: radius {radius:.4f}"
    print(verdict + (", stable" if radius < 1 else ", UNSTABLE"))
    rc.regulation_response(regulator, 150 if radius < 1 else 15, agents=loaded).plot(ax=ax)
    ax.set(title=verdict)
figure.savefig("heavy_load.png")
