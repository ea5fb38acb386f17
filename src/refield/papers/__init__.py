"""Papers: one package for each, and the parts from which a user makes another."""

from refield.support.public import attach

__getattr__, __dir__, __all__ = attach(__name__, __file__)
