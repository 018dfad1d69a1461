"""Gains on a problem: one agent under its law, the whole loop, and its spectrum."""
