"""Sweeps and calibration: estimators tried on mocks whose truth is known."""
