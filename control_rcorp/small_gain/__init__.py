"""The small-gain engine: Riccati equations for stacks of agents, each designed alone."""
