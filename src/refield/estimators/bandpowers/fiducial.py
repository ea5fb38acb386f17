"""The next fiducial spectrum: the estimate, smoothed wherever it is noisy."""

import numpy as np

from refield.support.arrays import Array

# Bands are pooled until their signal plus noise is known this well.
_POOLED_PRECISION = 0.05
# Pooling may move a band by this many of its own errors.
_MOST_SIGMAS = 3.0
# Power this far under its error has no effect on the weights.
_FLOOR_SIGMAS = 0.05


def next_fiducial(amplitude: Array, error: Array, level: Array, total: Array) -> Array:
    """Positive amplitudes that follow an estimate without following its noise.

    A band that set its own fiducial would get a small error whenever it came out low.

    Parameters
    ----------
    amplitude, error
        The estimate for one component's bands, in order.
    level, total
        The fiducial that it was made with, and that plus the noise, in the same units.
    """
    position = np.arange(amplitude.size)
    pooled = np.empty_like(amplitude)
    for band in position:
        distance = np.abs(position - band)
        precision = np.cumsum(np.bincount(distance, error**-2.0))
        sums = np.cumsum(np.bincount(distance, amplitude * error**-2.0))
        # The outermost neighbours count in part, so that the result is continuous.
        wanted = np.clip((_POOLED_PRECISION * total[band]) ** -2.0, precision[0], precision[-1])
        pooled[band] = np.interp(wanted, precision, sums) / wanted

    # Errors grow with signal plus noise, which makes these limits lopsided.
    noise, reach = total - level, _MOST_SIGMAS * error / total
    measured = amplitude + noise
    lowest = measured / (1 + reach) - noise
    highest = np.where(reach < 0.5, measured / np.maximum(1 - reach, 0.5) - noise, np.inf)
    return np.maximum(np.clip(pooled, lowest, highest), np.minimum(level, _FLOOR_SIGMAS * error))
