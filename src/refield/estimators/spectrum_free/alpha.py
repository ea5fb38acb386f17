"""The weight alpha of a penalty, chosen where the evidence is highest (Gull 1989)."""

import math
from collections.abc import Callable
from functools import cache

from scipy.optimize import brentq

from refield.support.arrays import is_positive_number
from refield.support.errors import InputError, warn

#: Random vectors for the trace that counts the well-measured directions.
PROBES = 4
_STRIDE = math.log(4.0)
_MOST_STRIDES = 12


def check_alpha(alpha: float | None) -> None:
    """Refuse a weight that is neither None nor a positive number."""
    if alpha is not None and not is_positive_number(alpha):
        raise InputError(f"alpha must be a positive number, or None to choose it; not {alpha!r}.")


def choose_alpha(balance: Callable[[float], tuple[float, float]], guess: float) -> float:
    """The alpha, to 1%, at which 2 alpha penalty = G, the number of well-measured directions.

    With B and C the curvatures of likelihood and penalty, G = tr B (B + alpha C)^-1. `balance`
    solves the problem for one alpha, and returns the two sides.
    """

    @cache
    def excess(log_alpha: float) -> float:
        penalty, good = balance(math.exp(log_alpha))
        return math.log(max(penalty, 1e-300) / max(good, 1e-300))

    here = math.log(guess)
    stride = -_STRIDE if excess(here) > 0 else _STRIDE
    for _ in range(_MOST_STRIDES):
        if excess(here) * excess(here + stride) <= 0:
            return math.exp(brentq(excess, here, here + stride, xtol=0.01))
        here += stride
    if stride < 0:
        raise InputError(
            f"No alpha down to {math.exp(here):.2g} lets the model explain the data. "
            "Check the noise and the response, or give alpha."
        )
    warn("The data show no structure beyond their noise, so the map is flat.")
    return math.exp(here)
