"""Quadruple tanks reach common levels despite a leak, and measure only their lower tanks."""

import control_rcorp as rc

dt = 5.0
splits = (0.7, 0.65, 0.8)
models = [rc.plants.quadruple_tank(split, dt=dt, name=f"rig {k}") for k, split in enumerate(splits)]
network = rc.Network(models, rc.Graph.ring(3), rc.Exosystem.constant([2.0, 1.0]))
regulator = rc.add_observers(rc.design(network))

# The leak biases the estimates, and the internal model removes its effect all the same.
true = [rc.plants.quadruple_tank(split, 0.9, dt=dt, disturbance=[-1.5, 0]) for split in splits]
response = rc.regulation_response(regulator, 1200, agents=true)
print(regulator, response, rc.robustness_margin(regulator), sep="\n\n")

response.plot().figure.savefig("tanks.png")
rc.pole_plot(regulator).figure.savefig("tanks_poles.png")
