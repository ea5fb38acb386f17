"""Reconstruct cosmological fields from noisy, masked data."""

from refield.support.public import attach

__getattr__, __dir__, __all__ = attach(__name__, __file__)
