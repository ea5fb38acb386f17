"""Telling structure from shot noise in a histogram, without blurring its edges."""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import maximum_filter, uniform_filter

from refield.support.arrays import Array, divide_or_zero

# By the number of axes: a neighbourhood this many boxes wide holds about 27 of them.
_NEIGHBOURHOOD = {1: 27, 2: 5, 3: 3}
# Scatter counts as structure beyond this many sigma in a neighbourhood, or in one box.
_SIGMAS_TOGETHER, _SIGMAS_ALONE = 2.5, 4.5
# A box that should hold this many points and has none is outside: wrongly so once in 160,000.
_MISSING = 12.0
_HANDFUL = 6.0


def smooth_ratio(total: Array, base: Array, quantum: Callable[[Array], Array | float]) -> Array:
    """An estimate of total / base that follows `total` only as far as that is significant.

    From wide boxes to single cells, the misfit of each is taken over by the share of the nearby
    misfits' variance that noise cannot explain: a blockwise James-Stein rule. So the estimate is
    flat where the ratio is, and about as good as the plain quotient where it is rough.

    `quantum` gives the variance of `total` over its mean, for an estimate of the ratio.
    """
    ratio = np.full(base.shape, total[base > 0].sum() / base.sum())
    total, tiny = np.where(base > 0, total, 0.0), 1e-9 * ratio.flat[0] * base.max()
    for width in _widths(base.shape):
        model, grain = ratio * base, quantum(ratio)
        expected, noise = _box_sum(model, width), _box_sum(model * grain, width)
        filled = expected > tiny
        misfit = filled * (_box_sum(total, width) - expected)
        reach = _NEIGHBOURHOOD[base.ndim] * width
        scatter, chance = _box_sum(misfit**2, reach), _box_sum(noise, reach)
        boxes = (width * (2 + width**-2.0) / 3) ** base.ndim  # Cells for each independent one.
        error = np.sqrt(boxes * _box_sum(noise * (2 * noise + grain**2), reach))
        # Among sparse points, a chance handful in one box is no rarity.
        chance += _SIGMAS_TOGETHER * error + boxes * (_HANDFUL * grain) ** 2
        together = divide_or_zero(chance, scatter)
        alone = divide_or_zero(_SIGMAS_ALONE**2 * (noise + 4 * grain**2), misfit**2)
        gain = 1 - np.minimum(together, alone).clip(max=1)
        ratio *= (1 + gain * divide_or_zero(misfit, expected)).clip(0)
    return ratio


def support(total: Array, base: Array, quantum: float) -> Array:
    """The cells of `base` above 0, less the regions that are too empty for chance."""
    inside, occupied = base > 0, (total > 0).astype(float)
    for width in _widths(base.shape):
        left, around = base * inside, 3 * width + 2
        level = np.where(
            _box_sum(occupied, around) > 0.5,
            divide_or_zero(_box_sum(total, around), _box_sum(left, around)),
            total.sum() / left.sum(),
        )
        empty = _box_sum(occupied, width) < 0.5
        hole = empty & (level * _box_sum(left, width) > _MISSING * quantum)
        inside &= ~maximum_filter(hole, width, mode="constant")
    return inside


def _widths(shape: tuple[int, ...]) -> list[int]:
    """Odd ones, falling by halves to 1."""
    return [2**n + 1 for n in range(int(np.log2(max(shape))) - 1, 0, -1)] + [1]


def _box_sum(values: Array, width: int) -> Array:
    if width == 1:
        return values
    # Running sums leave round-off of either sign where there is nothing.
    return (uniform_filter(values, width, mode="constant") * width**values.ndim).clip(0)
