"""Whether Markov chains have mixed (Vehtari et al. 2021).

Draws have the shape (chains, draws, ...), and results the shape of the remaining axes. Both
measures work on ranks, so that heavy tails do no harm, and split each chain in two, so that a
drift shows even in one chain. A quantity that never changes gets NaN.
"""

import numpy as np
from scipy.special import ndtri

from refield.support.arrays import Array
from refield.support.errors import InputError, warn

#: The fewest draws in a chain from which anything can be said.
FEWEST_DRAWS = 4
HIGHEST_R_HAT = 1.1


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


def has_mixed(r_hats: Array) -> bool:
    """Whether chains agree on every number that they trace. One that never moved has not mixed."""
    return bool(np.all(np.asarray(r_hats) <= HIGHEST_R_HAT))


def warn_if_unmixed(draws: Array, what: str) -> None:
    """Warn if any R-hat of these draws, of shape (chains, samples, ...), is above 1.1."""
    if not has_mixed(ratios := r_hat(draws)):
        worst = np.where(np.isnan(ratios), np.inf, ratios).max()
        warn(
            f"The chains have not mixed: R-hat of the {what} reaches {worst:.2f}, where under "
            f"{HIGHEST_R_HAT} is needed. Their means and errors are unreliable; draw more samples."
        )
