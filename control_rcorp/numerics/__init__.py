"""Arrays in, arrays out: the only door to solvers, Riccati equations and spectra."""
