"""Whether Markov chains have mixed (Vehtari et al. 2021).

Draws have the shape (chains, draws, ...), and results the shape of the remaining axes. Both
measures work on ranks, so that heavy tails do no harm, and split each chain in two, so that a
drift shows even in one chain. A quantity that never changes gets NaN.
"""

import math

import numpy as np
from scipy.special import chdtri, ndtri

from refield.support.arrays import Array
from refield.support.errors import InputError, warn

#: The fewest draws in a chain from which anything can be said.
FEWEST_DRAWS = 4
#: The limit of Gelman and Rubin (1992) for one number; and a stricter one for the median of many.
HIGHEST_R_HAT = 1.1
_SETTLED_R_HAT = 1.02
_FALSE_ALARMS = 5e-4


def r_hat(draws: Array) -> Array:
    """The spread of all draws over that within a half chain: near 1 once chains have mixed.

    It is the larger of two values, one that compares the chains' locations and one their widths.
    """
    halves = _split(draws)
    distances = np.abs(halves - np.median(halves, axis=(0, 1)))
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = [np.divide(*_variances(_normal_scores(each))) for each in (halves, distances)]
    return np.sqrt(np.fmax(*ratios))


def effective_sample_size(draws: Array) -> Array:
    """How many independent draws would locate the bulk of the distribution as well as these."""
    scores = _normal_scores(_split(draws))
    chains, length = scores.shape[:2]
    pooled, within = _variances(scores)
    modes = np.fft.rfft(scores - scores.mean(axis=1, keepdims=True), 2 * length, axis=1)
    covariance = np.fft.irfft(np.mean(np.abs(modes) ** 2, axis=0), axis=0)[:length] / length
    with np.errstate(divide="ignore", invalid="ignore"):
        correlation = 1 - (within - covariance) / pooled
    correlation[0] = 1.0
    # Geyer's rule: sums of two neighbouring lags are positive and fall; the rest is noise.
    pairs = correlation[: length - 1 : 2] + correlation[1::2]
    time = 2 * np.maximum(np.minimum.accumulate(pairs), 0).sum(axis=0) - 1
    total = chains * length
    return total / np.maximum(time, 1 / max(np.log10(total), 1))


def _split(draws: Array) -> Array:
    draws = np.asarray(draws, float)
    if draws.ndim < 2 or draws.shape[1] < FEWEST_DRAWS or not np.isfinite(draws).all():
        raise InputError(
            f"Diagnostics need finite draws of shape (chains, draws, ...), with at least "
            f"{FEWEST_DRAWS} in a chain; these have shape {draws.shape}."
        )
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Array) -> Array:
    from scipy.stats import rankdata  # Slow to load.

    count = draws.shape[0] * draws.shape[1]
    ranks = rankdata(draws.reshape(count, -1), axis=0)
    return ndtri((ranks - 3 / 8) / (count + 1 / 4)).reshape(draws.shape)


def _variances(draws: Array) -> tuple[Array, Array]:
    """The variance of the distribution, and that within a chain."""
    within = draws.var(axis=1, ddof=1).mean(axis=0)
    between = draws.mean(axis=1).var(axis=0, ddof=1)
    return within * (1 - 1 / draws.shape[1]) + between, within


def has_mixed(median: float, highest: float, *, count: int, chains: int, length: float) -> bool:
    """Whether the R-hats of `count` traced numbers are as low as chains of this `length` allow.

    One number may reach 1.1. The median of many is better known, and must be nearer to 1; while
    their highest may reach what chance gives. A number that never moved has not mixed.
    """
    freedom = 2 * chains - 1
    # What one run in 2,000 reaches by chance, if every fourth draw is independent.
    chance = math.sqrt(1 + 8 / length * chdtri(freedom, _FALSE_ALARMS / count) / freedom)
    usual = _SETTLED_R_HAT + 3 / length + (HIGHEST_R_HAT - _SETTLED_R_HAT) / math.sqrt(count)
    return bool(median <= usual and highest <= max(HIGHEST_R_HAT, _SETTLED_R_HAT - 1 + chance))


def traces_have_mixed(draws: Array) -> bool:
    """`has_mixed` for draws of the shape (chains, samples, ...)."""
    ratios, (chains, length) = r_hat(draws), draws.shape[:2]
    return has_mixed(
        np.median(ratios), ratios.max(), count=ratios.size, chains=chains, length=length
    )


def warn_if_unmixed(draws: Array, what: str) -> None:
    """Warn unless `traces_have_mixed`."""
    if not traces_have_mixed(draws):
        ratios = np.nan_to_num(r_hat(draws), nan=np.inf)
        warn(
            f"The chains have not mixed: R-hat of the {what} is {np.median(ratios):.2f} in the "
            f"median, and reaches {ratios.max():.2f}. Their means and errors are unreliable; draw "
            "more samples."
        )
