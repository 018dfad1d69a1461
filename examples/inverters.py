"""Inverters at 10 kHz track 50 Hz and reject a rectifier's harmonic currents."""

import numpy as np

import control_rcorp as rc

dt, omega = 1e-4, 2 * np.pi * 50
harmonics = {3: 4.0, 5: 2.5, 7: 1.5}  # in A

# The harmonics are in the exosystem with no share in the reference: they only disturb.
leader = rc.Exosystem.sine(omega, 325, dt=dt)
leader += sum(rc.Exosystem.sine(k * omega, 0, dt=dt) for k in harmonics)
current = [0, 0, *np.ravel([[amplitude, 0] for amplitude in harmonics.values()])]

inverters = [
    rc.plants.inverter(L, C, load, dt=dt, disturbance=current, name=f"unit {k}")
    for k, (L, C, load) in enumerate([(2e-3, 20e-6, 20), (1.5e-3, 30e-6, 15), (3e-3, 15e-6, 30)])
]
regulator = rc.design(rc.Network(inverters, rc.Graph.ring(3), leader))
response = rc.regulation_response(regulator, 0.2)
print(regulator, response, sep="\n\n")

response.plot().figure.savefig("inverters.png")
rc.peak_plot(regulator).figure.savefig("inverters_peaks.png")
