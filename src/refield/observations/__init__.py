"""Each kind of data with its model: all that lies between a file and an estimator."""

from refield.support.public import attach

__getattr__, __dir__, __all__ = attach(__name__, __file__)
