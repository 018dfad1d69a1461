"""The README's first figures, from `rc.plants` alone: python benchmarks/headlines.py [parts...].

Every rival is worked out here, and every design is judged by a plain loop.
"""

import coupled
import following
import relay
import tuning

import control_rcorp as rc

import _kit  # noqa: F401
import grids
import rigs
from reporting import main, report

RIGS = {
    "vehicle": rigs.Rig(rc.plants.vehicle(dt=0.1), [2.5], [5]),
    "robot": rigs.Rig(rc.plants.planar_robot(5, 1, dt=0.05), [20, 5], [2, -1]),
    "inverter": rigs.Rig(rc.plants.inverter(dt=1e-4), [400], [300]),
    "tanks": rigs.Rig(rc.plants.quadruple_tank(dt=2), [2, 2], [2, 1]),
}


def lqr():
    for name, rig in RIGS.items():
        ours = tuning.judged(rc.design(rig.network(), input_limit=rig.limit), rig.limit)
        ratio = ours / rigs.lqr_settling(rig)
        report(f"{name}, settling time over the best of 84 LQR tunings", f"{ratio:.2f}", ratio <= 1)


def ring():
    for name, rig in RIGS.items():
        one, twenty = (
            relay.samples_if_usable(rc.design(network, input_limit=rig.limit), rig.limit)
            for network in (
                rig.network(rc.Graph.chain(1)),
                rig.network(rc.Graph.ring(20)).replace(law=rc.Relay()),
            )
        )
        figure = f"ring of 20 {twenty}, one agent {one}"
        report(f"{name}, samples under the relay", figure, twenty <= 1.25 * (one + relay.HOPS))


def platoon():
    following.compared(["stop"])


def grid():
    coupled.compared("made-up plants", grids.made_up())


if __name__ == "__main__":
    main(lqr, ring, platoon, grid)
