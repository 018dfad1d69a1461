# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Why stable agents can make an unstable network
#
# Each agent tracks the average of what it hears. On a cycle, its own motion comes back to it.

# %%
import control as ct
import numpy as np

import control_rcorp as rc

dt = 0.1
cars = [rc.plants.vehicle(lag, dt=dt) for lag in (0.2, 0.3, 0.4, 0.5)]
network = rc.Network(cars, rc.Graph.ring(4), rc.Exosystem.ramp(dt=dt))
plot = rc.graph_plot(network)

# %% [markdown]
# Give every agent an LQR gain. Each is stable alone, and the network is not.

# %%
systems = [network.local_system(i) for i in range(4)]
gains = [ct.dlqr(system.A, system.B, np.eye(5), 1)[0] for system in systems]
lqr = rc.Regulator(network, gains)
lqr

# %%
plot = rc.pole_plot(lqr)

# %% [markdown]
# ## The loop gain
#
# Let $T_i$ be the transfer function from what agent $i$ hears to its output. The internal model
# makes $T_i = 1$ at the exosystem's modes, but in between it can peak. Once around this ring, a
# signal is multiplied by $T_0 T_1 T_2 T_3 / 2$: the half is because agent 0 listens to the leader
# too. Peaks under $2^{1/4}$ keep that below 1, and LQR is far above.

# %%
plot = rc.peak_plot(lqr, max_amplification=None)

# %% [markdown]
# `design` keeps every peak under the line, and pays for it with a slower loop.

# %%
safe = rc.design(network)
plot = rc.peak_plot(safe)

# %% [markdown]
# ## Four sets of gains
#
# The paper sorts gains by how their stability can be shown:
#
# - $K_G$: the network is stable.
# - $K_S$: a Lyapunov function proves it that is a sum over the agents.
# - $K_{LC}$: each agent can prove it alone, by the paper's Theorem 3.
# - $K_{LA}$: each agent is stable alone.
#
# Always $K_{LC} \subseteq K_S \subseteq K_G$. Without cycles $K_{LA} = K_G$; with them, neither
# contains the other.

# %%
rc.gain_sets(lqr)

# %%
rc.gain_sets(safe)

# %% [markdown]
# The paper's Example 5 shows the reverse: an unstable agent, which its neighbour stabilises.

# %%
rc.gain_sets(rc.paper.example_5().regulator)

# %% [markdown]
# ## Exercises
#
# 1. Put the LQR gains on `rc.Graph.chain(4)`. Why is that stable?
# 2. Simulate a chain of 30 such vehicles with `design_acyclic(network, Q=1, R=1)` and with
#    `design`. Both are stable. Which would you ride in?
# 3. Raise agent 0's pinning gain until the LQR ring is stable. Compare it with the gain at which
#    `graph.peak_gain(None)` passes LQR's peak. Why do the two differ?
# 4. Find a gain for the network of `rc.paper.example_6()` that is in $K_S$ and not in $K_{LC}$.
