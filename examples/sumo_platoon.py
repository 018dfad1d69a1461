"""Our running controllers beside SUMO's own Ploeg platoon, in the traffic simulator SUMO.

It needs `pip install -e ".[sumo]"`. Each platoon has a lane, and their leaders drive alike. Ours
has a late and lossy radio. SUMO's has a perfect one, and gains that were retuned for these cars.
"""

import subprocess
import tempfile
from itertools import pairwise
from pathlib import Path

import libsumo
import matplotlib.pyplot as plt
import numpy as np
import sumo

import control_rcorp as rc

dt, time_gap, length, cruise = 0.1, 0.5, 4.0, 20.0
standstill = 2.0  # SUMO's Ploeg controller has this built in
lags = [0.5, 0.3, 0.7, 0.2, 0.5, 0.3, 0.7]  # the leader's first
times = np.arange(900) * dt
speeds = np.interp(times, [0, 10, 16, 28, 31, 42, 52, 62, 66], [20, 20, 30, 30, 12, 12, 27, 27, 5])
commands = np.gradient(speeds, dt)

cars = [rc.plants.vehicle(lag, dt=dt) for lag in lags[1:]]
law, radio = rc.Following(time_gap, range_noise=0.1), rc.Links(delay=0.2, loss=0.2)
leader, graph = rc.Exosystem.constant(dt=dt), rc.Graph.chain(len(cars))
regulator = rc.add_limits(rc.design(rc.Network(cars, graph, leader, law=law, links=radio)), 2.5, -9)
print(regulator, end="\n\n")

vehicle = libsumo.vehicle
ours, theirs = ([f"{name}{i}" for i in range(len(lags))] for name in ("ours", "ploeg"))


def start_sumo(folder):
    """Build a straight road with both platoons cruising on it."""
    (folder / "road.nod.xml").write_text(
        '<nodes><node id="a" x="0" y="0"/><node id="b" x="4000" y="0"/></nodes>'
    )
    (folder / "road.edg.xml").write_text(
        '<edges><edge id="road" from="a" to="b" numLanes="2" speed="50"/></edges>'
    )
    netconvert = Path(sumo.SUMO_HOME, "bin", "netconvert")
    files = ["-n", "road.nod.xml", "-e", "road.edg.xml", "-o", "road.net.xml"]
    subprocess.run([netconvert, *files, "-X", "never"], cwd=folder, check=True, capture_output=True)

    entries = ['<route id="along" edges="road"/>']
    for lane, platoon in enumerate((ours, theirs)):
        for i, (name, lag) in enumerate(zip(platoon, lags, strict=True)):
            model = f'carFollowModel="CC" lanesCount="2" tauEngine="{lag}" '
            model += f'ploegH="{time_gap}" ploegKp="2" ploegKd="3"'
            place = 300 - i * (length + standstill + time_gap * cruise)
            entries += [
                f'<vType id="{name}" length="{length}" minGap="0" sigma="0" speedDev="0" '
                f'accel="2.5" decel="9" emergencyDecel="9" {model * lane}/>',
                f'<vehicle id="{name}" type="{name}" route="along" depart="0" departLane="{lane}" '
                f'departPos="{place}" departSpeed="{cruise}" insertionChecks="none"/>',
            ]
    (folder / "cars.rou.xml").write_text(f"<routes>{''.join(entries)}</routes>")
    options = (
        f"--step-length {dt} --step-method.ballistic --collision.action warn -X never "
        "--collision.mingap-factor 0 --time-to-teleport -1 --no-step-log"
    )
    files = ["-n", str(folder / "road.net.xml"), "-r", str(folder / "cars.rou.xml")]
    libsumo.start(["sumo", *files, *options.split()])
    libsumo.simulationStep()
    for name in ours + theirs:
        vehicle.setLaneChangeMode(name, 0)
        vehicle.setSpeedMode(name, 0)
    vehicle.setParameter(theirs[0], "carFollowModel.ccac", "1")
    for front, name in pairwise(theirs):
        vehicle.setParameter(name, "carFollowModel.ccac", "4")
        vehicle.setParameter(name, "carFollowModel.ccaf", f"1:{theirs[0]}:{front}")


def motion(platoon):
    """Return each car's position, speed and acceleration."""
    readings = vehicle.getLanePosition, vehicle.getSpeed, vehicle.getAcceleration
    return np.array([[read(name) for read in readings] for name in platoon])


def drive():
    """Return both platoons' motions, and the cars that collided."""
    rng, air, history, collided = np.random.default_rng(0), [], [], set()
    controllers = [regulator.start(i, x) for i, x in enumerate(motion(ours)[1:])]
    for k, command in enumerate(commands):
        history.append([x := motion(ours), motion(theirs)])
        radar = x[:-1, :2] - x[1:, :2] - [length + standstill, 0]
        u, sent = [command], [[[*x[0], (command - x[0, 2]) / lags[0]]]]
        for controller, state, reading in zip(controllers, x[1:], radar, strict=True):
            u.append(controller.control(state, ahead=[reading])[0])
            sent.append(controller.message(state[0]))
        air += [
            (k + rng.integers(1, 3), i, sent[i], k) for i in range(len(cars)) if rng.random() > 0.2
        ]
        for _, i, message, stamp in (entry for entry in air if entry[0] == k):
            controllers[i].receive(i - 1 if i else "leader", message, stamp)
        air = [entry for entry in air if entry[0] > k]
        for controller, state in zip(controllers, x[1:], strict=True):
            controller.update(state[0])

        # The engines lag as in SUMO's own model. A negative speed would hand a car back to SUMO.
        accelerations = x[:, 2] + (u - x[:, 2]) * dt / (np.array(lags) + dt)
        for name, speed in zip(ours, x[:, 1] + dt * accelerations, strict=True):
            vehicle.setSpeed(name, max(speed, 0))
        vehicle.setParameter(theirs[0], "carFollowModel.ccfa", f"1:{command}")
        libsumo.simulationStep()
        collided |= set(libsumo.simulation.getCollidingVehiclesIDList())
    return np.array(history), collided


with tempfile.TemporaryDirectory() as folder:
    start_sumo(Path(folder))
    history, collided = drive()
    libsumo.close()

gaps = -np.diff(history[..., 0]) - length
errors = gaps - standstill - time_gap * history[:, :, 1:, 1]
worst = np.abs(errors).max(axis=(0, 2))
print(f"Largest spacing error: {worst[0]:.2f} m, and {worst[1]:.2f} m for SUMO's Ploeg platoon")

figure, axes = plt.subplots(3, 2, sharex=True, sharey="row", figsize=(10, 7), layout="constrained")
for k, title in enumerate(
    ("Following, on a late and lossy radio", "SUMO's Ploeg, retuned, on a perfect one")
):
    axes[0, k].plot(times, history[:, k, 0, 1], "k--", label="leader")
    for panel, signal in zip(
        axes[:, k], (history[:, k, 1:, 1], gaps[:, k], errors[:, k]), strict=True
    ):
        panel.plot(times, signal, linewidth=1, label=[f"car {i + 1}" for i in range(len(cars))])
        panel.grid(alpha=0.3)
    axes[0, k].set_title(title)
    axes[2, k].set_xlabel("time (s)")
for panel, label in zip(axes[:, 0], ("speed (m/s)", "gap (m)", "spacing error (m)"), strict=True):
    panel.set_ylabel(label)
figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right upper")
figure.savefig("sumo_platoon.png", dpi=90)
print("Saved sumo_platoon.png")

assert np.allclose(history[:, 0, 0], history[:, 1, 0], atol=0.01), "the leaders must drive alike"
assert not collided & set(ours), "our platoon must not collide"
assert worst[0] < worst[1], "our platoon must keep its gaps better"
