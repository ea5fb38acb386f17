"""Metrics and claims that say how far a result can be trusted."""

from refield.support.public import attach

__getattr__, __dir__, __all__ = attach(__name__, __file__)
