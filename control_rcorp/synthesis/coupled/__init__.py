"""Block-diagonal gains for plants that act on each other."""
