"""Extends the paper's global LMI with a constraint of our own: a bound on every gain."""

import numpy as np
import picos

import control_rcorp as rc

network = rc.paper.example_6().network

for bound in (None, 1.0, 0.5):
    lmi = rc.global_lmi(network, max_radius=0.98)
    if bound is not None:
        # If Q ⪰ s I and ‖Y‖ ≤ bound · s, then ‖Y Q⁻¹‖ ≤ bound. The variable s lets this scale
        # with Q and Y, as the paper's inequality does.
        s = picos.RealVariable("s")
        for Q, Y in zip(lmi.Q, lmi.Y, strict=True):
            lmi.problem.add_constraint(Q >> s * picos.I(Q.shape[0]))
            lmi.problem.add_constraint(abs(Y) <= bound * s)
    lmi.problem.solve(solver="cvxopt")
    regulator = lmi.regulator()
    largest = max(np.linalg.norm(K) for K in regulator.gains)
    print(f"Bound {bound}: largest gain {largest:.3f}, radius {regulator.spectral_radius:.3f}")
    assert bound is None or largest <= bound
