# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Global against local design, with uncertainty
#
# A global design sees every model at once. A local one lets each agent design alone, from a few
# numbers about the graph. What does that independence cost? We use the paper's Example 6.

# %%
import matplotlib.pyplot as plt
import numpy as np

import control_rcorp as rc

network = rc.paper.example_6().network
network

# %%
designs = {
    "local LMI": rc.design_local(network),
    "small gain": rc.design(network),
    "small gain, fastest": rc.design(network, fastest=True),
    "global LMI, fastest": rc.design_global(network, fastest=True),
    "search": rc.design_search(network),
}
print(f"{'':22}{'bound':>8}{'radius':>8}{'margin':>8}")
for name, regulator in designs.items():
    margin = rc.robustness_margin(regulator).radius
    print(f"{name:22}{regulator.radius_bound:8.3f}{regulator.spectral_radius:8.3f}{margin:8.3f}")

# %% [markdown]
# The more a method knows, the faster the loop that it can certify. But speed tends to cost margin:
# the size of the error in $[A\ B; C\ D]$ that is certain to do no harm. Sampling shows the same.

# %%
figure, axes = plt.subplots(1, 2, figsize=(10, 3.5), layout="constrained")
for ax, name in zip(axes, ["small gain", "global LMI, fastest"], strict=True):
    rc.monte_carlo(designs[name], 0.25, seed=0).plot(ax=ax)
    ax.set_title(name)

# %% [markdown]
# ## Designing for the uncertainty
#
# If you know how the model is wrong, say so. Here each input gain lies between 0.4 and 2. The
# robust gain is certified for everything between the corners, for each agent independently.


# %%
def with_gain(factor):
    return [rc.agent(a.A, factor * a.B, a.C) for a in network.agents]


corners = list(zip(with_gain(0.4), with_gain(2), strict=True))
designs["robust"] = rc.design_robust(network, corners)

factors = np.geomspace(0.2, 4, 60)
figure, ax = plt.subplots()
for name in ("small gain", "global LMI, fastest", "robust"):
    radii = [np.abs(designs[name].closed_loop(with_gain(f)).poles()).max() for f in factors]
    ax.semilogx(factors, radii, label=name)
ax.axvspan(0.4, 2, color="0.9", label="between the corners")
ax.axhline(1, color="black")
ax.set(xlabel="true input gain", ylabel="spectral radius", ylim=(0.7, 1.2))
legend = ax.legend()

# %% [markdown]
# ## Exercises
#
# 1. Put these agents on `rc.Graph.ring(4)` and call `design_local`. Explain its answer.
# 2. Replace one agent by an unstable plant, and design it alone with `rc.design_agent` and
#    `network.graph.peak_gain()`. Does the network stay stable with the other small-gain gains?
#    And with those of the search?
# 3. Widen the corners until `design_robust` fails. Does that prove that no robust gain exists?
# 4. Apply `rc.add_observers` to each design. Which margins suffer most, and why?
