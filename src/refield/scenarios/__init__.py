"""Every mock by name, as ``refield mock``, the sweeps and the calibration draw it."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
