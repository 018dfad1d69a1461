"""Questions to a Regulator: gain sets, margins, Monte Carlo and simulation."""
