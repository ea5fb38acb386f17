"""Every estimator by name, as the commands, the sweeps and the calibration run it."""

from refield.support.public import attach

__getattr__, __dir__, __all__ = attach(__name__, __file__)
