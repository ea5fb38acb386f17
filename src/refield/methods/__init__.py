"""Every estimator by name, as the commands, the sweeps and the calibration run it."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
