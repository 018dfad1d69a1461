"""Controllers designed on linear models, closed around tanks that drain by Torricelli's law."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_rcorp as rc

dt, rest, target = 0.5, 1.0, 1.6  # the levels are in m
outlets = {"a": 0.10, "b": 0.15, "c": 0.20}


def tank(name, outlet):
    """Return the true plant. Its state x and input u are changes from the rest point."""

    def update(t, x, inputs, params):
        inflow = max(0.0, outlet * np.sqrt(rest) + inputs[0])  # the pump cannot run backwards
        return x + dt * (inflow - outlet * np.sqrt(np.maximum(rest + x, 0)))

    def output(t, x, inputs, params):
        return [x[0], x[0] - inputs[1]]

    signals = {"inputs": [f"u_{name}[0]", "v[0]"], "outputs": [f"x_{name}[0]", f"e_{name}[0]"]}
    return ct.nlsys(update, output, states=1, dt=dt, name=f"tank_{name}", **signals)


models = [
    rc.agent(1 - dt * outlet / (2 * np.sqrt(rest)), dt, 1, dt=dt, name=name)
    for name, outlet in outlets.items()
]
leader = rc.Exosystem(1, v0=target - rest, dt=dt)
network = rc.Network(models, rc.Graph.ring(3), leader)
regulator = rc.design(network)

# The labels x_<name>, e_<name>, ev_<name> and u_<name> connect everything.
blocks = [tank(name, outlet) for name, outlet in outlets.items()]
blocks += [regulator.controller(i) for i in range(3)] + [network.virtual_errors()]
loop = ct.interconnect(blocks, inplist=["v[0]"], outlist=[f"x_{name}[0]" for name in outlets])

times = np.arange(300) * dt
levels = rest + ct.input_output_response(loop, times, leader.trajectory(times)).outputs
print(f"Final levels: {levels[:, -1].round(4)} m, for a target of {target} m")

figure, ax = plt.subplots(layout="constrained")
ax.plot(times, levels.T, label=network.names)
ax.axhline(target, color="black", linestyle="--", label="target")
ax.set(xlabel="time (s)", ylabel="level (m)")
ax.legend()
figure.savefig("nonlinear.png")
