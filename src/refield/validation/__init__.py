"""Metrics that compare an estimate with the truth, and checks of derivatives."""

from refield.support.public import attach

__getattr__, __dir__, __all__ = attach(__name__, __file__)
