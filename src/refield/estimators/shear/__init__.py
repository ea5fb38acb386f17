"""The convergence from shear."""
