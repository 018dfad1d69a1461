# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # The internal model principle on one agent
#
# A controller can make the error vanish, for every plant near the model, only if it holds a copy
# of the signal's dynamics. We watch this on one cart that must follow a leader at constant
# speed, which makes the reference a ramp.

# %%
import matplotlib.pyplot as plt
import numpy as np

import control_rcorp as rc

dt = 0.1
cart = rc.agent(0.9, 0.1, 1, dt=dt, name="cart")  # a position servo with a lag of about 1 s
ramp = rc.Exosystem.ramp(slope=1, dt=dt)
rc.internal_model(ramp)

# %% [markdown]
# The ramp comes from $v^+ = A_0 v$ with a double mode at 1, and $G_1$ has the same. The controller
# feeds the error into that copy, and closes the loop on both states:
#
# $$z^+ = G_1 z + G_2 e, \qquad u = -K \begin{bmatrix} x \\ z \end{bmatrix}.$$

# %%
network = rc.Network([cart], rc.Graph.chain(1), ramp)
regulator = rc.design(network)
regulator

# %%
plot = rc.regulation_response(regulator, 15).plot()

# %% [markdown]
# ## Why it works
#
# In a stable loop, $z$ can only move as the exosystem does. But $G_1$ resonates at exactly those
# modes, so any lasting error would make $z$ grow faster than that. The error must be zero. The
# argument never mentions the plant, so it holds for a wrong plant too, while the loop is stable.
#
# Compare a controller that has only one integrator. The report objects, and the error stays.

# %%
short = rc.Network([cart], rc.Graph.chain(1), ramp, internal_model=(1, 1))
rc.check_conditions(short)

# %%
integrator = rc.Regulator(short, [[3, 0.5]])
worn = [rc.agent(0.85, 0.07, 1, E=[0, -0.02], dt=dt)]  # weaker, and with a constant drag

figure, ax = plt.subplots()
for label, design, plants in [
    ("full model", regulator, None),
    ("full model, wrong plant", regulator, worn),
    ("one integrator", integrator, None),
]:
    response = rc.regulation_response(design, 15, agents=plants)
    ax.plot(response.time, response.errors[0, 0], label=label)
ax.set(xlabel="time (s)", ylabel="error")
legend = ax.legend()

# %% [markdown]
# ## What cannot be tracked
#
# A plant with a zero on a mode blocks that signal, whatever the input does.

# %%
washout = rc.agent(0.9, 0.1, -1, 1, dt=dt)  # a high-pass filter, with a zero at 1
print("zeros:", np.round(washout.zeros(), 6))
rc.check_conditions(rc.Network([washout], rc.Graph.chain(1), ramp))

# %% [markdown]
# ## Exercises
#
# 1. Add `rc.Exosystem.sine(2, dt=dt)` to the ramp. Predict the order of $G_1$, then check it.
# 2. Design for a sine of 2 rad/s. Drive `regulator.closed_loop()` with the trajectory of one of
#    2.1 rad/s, using `control.forced_response`. How does the error depend on the mismatch?
# 3. Raise the true plant's input gain until the error no longer vanishes. Compare that change
#    with `rc.robustness_margin(regulator)`.
# 4. `rc.peak_plot(regulator)` shows a gain above 1. Can any design for a ramp avoid that?
