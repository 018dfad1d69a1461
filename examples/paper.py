"""The six examples of Gül and Sarsılmaz, with the verdict on each."""

import numpy as np

import control_rcorp as rc


def attempt(method, network, **goal):
    try:
        regulator = method(network, **goal)
        outcome = f"radius {regulator.spectral_radius:.6f}, by the method {regulator.method}"
    except rc.InfeasibleError:
        outcome = "no gain found"
    print(f"  {method.__name__}{goal or ''}: {outcome}")


def describe(title, example):
    network, regulator = example
    systems = [network.local_system(i) for i in range(len(network))]
    local = [
        np.abs(np.linalg.eigvals(system.A - system.B @ K)).max()
        for system, K in zip(systems, regulator.gains, strict=True)
    ]
    print(f"\n{title}")
    print(f"  radius {regulator.spectral_radius:.6f}, local radii {np.round(local, 5)}")
    print(rc.gain_sets(regulator))


print("Example 1: stabilisable, but not by a distributed gain")
network = rc.paper.example_1().network
pair = network.augmented_system()
rank = np.linalg.matrix_rank(np.hstack([pair.A - 10 * np.eye(4), pair.B]))
print(f"  conditions hold: {rc.check_conditions(network).ok}; PBH rank at 10: {rank} of 4")
attempt(rc.design, network)

describe("Examples 2 and 5: stable, unstructured, with an unstable agent", rc.paper.example_2())
attempt(rc.design_global, rc.paper.example_2().network)
attempt(rc.design, rc.paper.example_2().network)

describe("Example 3: structured, but outside Theorem 3", rc.paper.example_3())

describe("Example 4: stable agents, an unstable network", rc.paper.example_4())
print("  poles", np.sort(rc.paper.example_4().regulator.closed_loop().poles().real).round(4))

describe("Example 6: a gain from the local LMI", rc.paper.example_6())
network = rc.paper.example_6().network
heard = network.graph.adjacency.sum(axis=1) + network.graph.pinning
high, low = np.linalg.svdvals(network.graph.adjacency / heard[:, None])[:2]
print(f"  σ_min = {low:.6f}, σ_max = {high:.6f}, smallest r = {high**3 / low:.6f}")
attempt(rc.design_local, network)
attempt(rc.design_global, network, fastest=True)
