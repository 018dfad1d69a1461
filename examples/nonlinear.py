"""Controllers designed on linear models, closed around tanks that drain by Torricelli's law."""

import control as ct
import numpy as np

import control_rcorp as rc


def tank(outlet):
    """Return the true plant. Its level and inflow are changes from the rest point, at 1 m."""

    def rate(t, x, u, params):
        return outlet + u - outlet * np.sqrt(np.maximum(1 + x, 0))

    return ct.nlsys(
        rate, states=1, inputs="inflow", outputs="level", name=f"outlet {outlet * 100:g}"
    )


tanks, dt = [tank(outlet) for outlet in (0.10, 0.15, 0.20)], 0.5
models = [plant.linearize(0, 0, copy_names=True).sample(dt) for plant in tanks]
network = rc.Network(models, rc.Graph.ring(3), rc.Exosystem.constant(0.6, dt=dt))
regulator = rc.design(network, settling_time=60, input_limit=0.1)

response = rc.regulation_response(regulator, 150, agents=tanks)
print(response)
response.plot().figure.savefig("nonlinear.png")
