"""Five different vehicles keep fixed gaps behind a leader, on a slope, with inexact models."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_rcorp as rc

dt, speed, gap = 0.1, 20.0, 10.0
lags = {"van": 0.4, "coupe": 0.2, "truck": 0.6, "sedan": 0.3, "bus": 0.5}

# The exosystem's state is v = [t, 1], so the slope's pull is a multiple of v[1].
leader = rc.Exosystem.ramp(speed, dt=dt)
slope = [0, -9.81 * 0.04]
places = [[speed, -gap * (i + 1)] for i in range(len(lags))]

# Each hears the one ahead. The van hears the leader, and the bus, which closes a cycle.
graph = rc.Graph(np.eye(5, k=-1) + 0.2 * np.eye(5, k=4), pinning=[1, 0, 0, 0, 0])
models = [rc.plants.vehicle(lag, dt=dt, name=name) for name, lag in lags.items()]
network = rc.Network(models, graph, leader, F=places)
print(rc.check_conditions(network), end="\n\n")

# Starting from rest, they must reach their places within four minutes, at 2.5 m/s² at most.
regulator = rc.design(network, settling_time=240, input_limit=2.5)
print(regulator, rc.regulation_info(regulator), sep="\n\n", end="\n\n")

# The design knew neither the slope nor the true engines.
engines = [(1.2, 0.9), (0.8, 1.1), (1.1, 0.85), (0.9, 1.05), (1.15, 0.9)]
true = [
    rc.plants.vehicle(lag * slower, gain, dt=dt, disturbance=slope)
    for lag, (slower, gain) in zip(lags.values(), engines, strict=True)
]
loop = regulator.closed_loop(true)

# Start from the cruise on a flat road, with each vehicle a little out of place.
start = regulator.steady_state() @ leader.v0
start[0:15:3] += [-1.5, 1.0, -1.0, 1.5, -1.5]
times = np.arange(6001) * dt
response = ct.forced_response(loop, times, leader.trajectory(times), start)
errors, positions, commands = np.split(response.outputs, 3)

print(f"Spectral radius: {regulator.spectral_radius:.4f} for the models", end=", ")
print(f"{np.abs(loop.poles()).max():.4f} for the true vehicles")
print(f"Largest command: {np.abs(commands).max():.2f} m/s²")
print(f"Final error: {np.abs(errors[:, -1]).max():.1e} m")

figure, axes = plt.subplot_mosaic(
    [["place", "command"], ["error", "error"]], figsize=(9, 5.5), layout="constrained"
)
early = times <= 150
axes["place"].plot(times[early], (positions - speed * times)[:, early].T, label=network.names)
axes["place"].set(xlabel="time (s)", ylabel="distance from the leader (m)")
axes["command"].plot(times[early], commands[:, early].T)
axes["command"].set(xlabel="time (s)", ylabel="command (m/s²)")
axes["error"].semilogy(times, np.abs(errors).T)
axes["error"].set(xlabel="time (s)", ylabel="size of error (m)")
figure.suptitle("Five different vehicles take their places on an unknown slope")
figure.legend(loc="outside right upper")
figure.savefig("platoon.png", dpi=100)
print("Saved platoon.png")
