"""Minus the entropy of a map relative to a default model m, as a penalty."""

import math
from typing import Protocol

import numpy as np
from scipy.special import expit

from refield.support.arrays import Array

# Below exp(this) of the default a pixel is as good as empty, and must not underflow.
_EMPTY = -100.0


class Entropy(Protocol):
    """A penalty on the map s(x), where x is unconstrained and s(0) maximises the entropy."""

    def map(self, x: Array) -> tuple[Array, Array]:
        """s, and ds / dx."""

    def expand(self, s: Array) -> tuple[float, Array, Array]:
        """-S, its gradient, and the inverse of its diagonal curvature, all with respect to s."""


class PositiveEntropy:
    """S = sum s - m - s log(s / m) (Kitaura and Ensslin 2008, eq. 33).

    s = m log2(1 + e^x) stays positive like an exponential, but does not overshoot like one.
    """

    def __init__(self, default: Array) -> None:
        self.default = default

    def map(self, x: Array) -> tuple[Array, Array]:
        x, scale = np.maximum(x, _EMPTY), self.default / math.log(2)
        return scale * np.logaddexp(0, x), scale * expit(x)

    def expand(self, s: Array) -> tuple[float, Array, Array]:
        gradient = np.log(s / self.default)
        return float(np.sum(s * gradient + self.default - s)), gradient, s


class SignedEntropy:
    """S = sum w - 2m - s log((w + s) / 2m), with w^2 = s^2 + 4 m^2 (eq. 39), and s = m x."""

    def __init__(self, default: Array) -> None:
        self.default = default

    def map(self, x: Array) -> tuple[Array, Array]:
        return self.default * x, self.default

    def expand(self, s: Array) -> tuple[float, Array, Array]:
        w, gradient = np.hypot(s, 2 * self.default), np.arcsinh(s / (2 * self.default))
        return float(np.sum(s * gradient - s**2 / (w + 2 * self.default))), gradient, w
