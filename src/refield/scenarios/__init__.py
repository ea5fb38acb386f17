"""Every mock by name, as ``refield mock``, the sweeps and the calibration draw it."""

from refield.support.public import attach

__getattr__, __dir__, __all__ = attach(__name__, __file__)
