"""Gains on a network: the closed loop, its certificate and the Regulator."""
