"""Markov chains: one driver, their diagnostics, and the dynamics of lognormal densities."""
