"""Ways to stabilise the inverse of O = R S R' (Zaroubi 2002, section 3)."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, Protocol, TypeVar

import numpy as np
from scipy.linalg import LinAlgError, eigh

from refield.estimators.minimal_variance.covariances import Covariances
from refield.estimators.minimal_variance.data_inverse import (
    CholeskyInverse,
    DenseInverse,
    ModeInverse,
)
from refield.support.arrays import Array
from refield.support.errors import InputError, suggest

Method = Literal["umv", "wiener"]
Inverse = TypeVar("Inverse")

# Eigenvalues this far below the largest are round-off.
_ROUND_OFF = 1e-12
# At the top, no mode's noise can exceed its signal: l / (l + 1/4)^2 <= 1.
_LADDER = (0.25, 0.1, 0.03, 0.01, 3e-3, 1e-3, 3e-4, 1e-4)
# A map whose noise has this range of variance, in units of the signal's, is as noisy as it may be.
_NOISE_RANGE = (0.7, 1.2)
_NEGLIGIBLE_GAIN = 0.01


class Regularisation(Protocol):
    """A rule that turns O and N into a stable inverse."""

    def invert(self, signal: Array, noise: Array) -> DenseInverse:
        """Factorise O, which may be overwritten. N is a matrix, or a vector of variances."""
        ...


@dataclass(frozen=True)
class AddedNoise:
    """A regularisation of the UMV estimator: invert O + fraction N, where O = R S R'.

    Of all linear estimates this has the least bias^2 + fraction * noise^2. A mode whose
    signal has l times the variance of its noise keeps l / (l + fraction) of its amplitude.

    Parameters
    ----------
    fraction : float
        The share of the noise covariance that is added. 1 gives the Wiener filter.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((32, 32), size=100.0)
    >>> spectrum = rf.spectra.matern(amplitude=100.0, knee=0.2, index=-3)
    >>> truth = rf.mocks.gaussian_field(grid, spectrum, rng=rng)
    >>> data = truth + rng.normal(0, 0.3, grid.shape)
    >>> umv = rf.umv_filter(
    ...     data, grid, spectrum, noise=0.3, regularisation=rf.AddedNoise(1.0)
    ... )
    >>> np.allclose(
    ...     umv.map, rf.wiener_filter(data, grid, spectrum, noise=0.3).map, atol=0.01
    ... )
    True
    """

    fraction: float

    def __post_init__(self) -> None:
        if not 0 < self.fraction <= 1:
            raise InputError(
                "The added fraction of the noise must be above 0 and at most 1, "
                f"not {self.fraction}."
            )

    def invert(self, signal: Array, noise: Array) -> DenseInverse:
        return CholeskyInverse(signal, noise, self.fraction)

    def __str__(self) -> str:
        return f"{self.fraction:.3g} of the noise added"


@dataclass(frozen=True)
class Truncation:
    """A regularisation of the UMV estimator: a truncated singular value decomposition.

    Parameters
    ----------
    modes : int
        How many singular values of the signal's covariance to keep; by default those before
        its knee.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> times = rng.uniform(0, 10, 40)
    >>> data = np.sin(times) + rng.normal(0, 0.1, 40)
    >>> def correlation(lag):
    ...     return np.exp(-(lag**2) / 4)
    >>> cut = rf.Truncation(8)
    >>> rf.ScatteredFilter(times, correlation, noise=0.1, regularisation=cut).fit(data).map(
    ...     times
    ... ).shape
    (40,)
    """

    modes: int | None = None

    def __post_init__(self) -> None:
        if self.modes is not None and self.modes < 1:
            raise InputError(f"At least one mode must be kept, not {self.modes}.")

    def invert(self, signal: Array, noise: Array) -> DenseInverse:
        values, vectors = _falling_modes(signal)
        count = min(self.modes or knee(values), int(np.sum(values > _ROUND_OFF * values[0])))
        return ModeInverse(values[:count], vectors[:, :count], signal, noise)

    def __str__(self) -> str:
        return f"truncated at {self.modes} modes" if self.modes else "truncated at the knee"


@dataclass(frozen=True)
class SignalToNoiseCut:
    """A regularisation of the UMV estimator: keep the signal-to-noise eigenmodes above a threshold.

    These are the modes O v = l N v of Bond (1995), with O the covariance of the signal in
    the data.

    Parameters
    ----------
    threshold : float
        The least ratio l of signal to noise variance. 0 drops only round-off, and so gives
        the UMV estimator without regularisation.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> times = rng.uniform(0, 10, 40)
    >>> data = np.sin(times) + rng.normal(0, 0.1, 40)
    >>> def correlation(lag):
    ...     return np.exp(-(lag**2) / 4)
    >>> cut = rf.SignalToNoiseCut(1.0)
    >>> rf.ScatteredFilter(times, correlation, noise=0.1, regularisation=cut).fit(data).map(
    ...     times
    ... ).shape
    (40,)
    """

    threshold: float = 1.0

    def __post_init__(self) -> None:
        if not 0 <= self.threshold < np.inf:
            raise InputError(f"The threshold must not be negative, but is {self.threshold}.")

    def invert(self, signal: Array, noise: Array) -> DenseInverse:
        if not noise.any():
            return Truncation(len(signal)).invert(signal, noise)
        try:
            values, vectors = _falling_modes(signal, noise if noise.ndim == 2 else np.diag(noise))
        except LinAlgError:
            raise InputError(
                "Signal-to-noise modes need noise in all data or in none. Use Truncation."
            ) from None
        keep = values > max(self.threshold, _ROUND_OFF * values[0])
        if not keep.any():
            raise InputError(
                f"No mode has a signal-to-noise ratio above {self.threshold:g}: the best has "
                f"{values[0]:.3g}. Lower the threshold."
            )
        return ModeInverse(values[keep], vectors[:, keep], signal, noise)

    def __str__(self) -> str:
        return f"signal-to-noise modes above {self.threshold:g}"


def knee(values: Array) -> int:
    """How many of these falling values precede the one that lies furthest below their chord."""
    depth = np.linspace(values[0], values[-1], len(values)) - values
    # A spectrum that has no sharp drop has no knee.
    return int(np.argmax(depth)) if depth.max() > 0.25 * values[0] else len(values)


def regularise(
    method: Method,
    given: Regularisation | None,
    invert: Callable[[Regularisation], Inverse],
    assess: Callable[[Inverse], Covariances],
    *,
    noisy: bool = True,
) -> tuple[Regularisation, Inverse]:
    """The regularisation that the user asked for or, failing that, a chosen one; and its inverse.

    The choice lowers the added noise until the map is about as noisy as the signal, or has little
    bias left to shed. `assess` gives the variances of some typical elements of the map.
    """
    if method not in ("umv", "wiener"):
        raise InputError(f"Unknown method '{method}'. {suggest(method, ['umv', 'wiener'])}")
    if given is None and method == "umv" and noisy:
        return _choose_noise(invert, assess)
    if given is not None and method == "wiener":
        raise InputError("The Wiener filter takes no regularisation: that is for the method umv.")
    if given is not None and not hasattr(given, "invert"):
        raise InputError(
            f"The regularisation must be AddedNoise, Truncation or SignalToNoiseCut, not {given!r}."
        )
    # Without noise the two methods are one, and O alone may be singular.
    chosen = given or (AddedNoise(1.0) if noisy else SignalToNoiseCut(0.0))
    return chosen, invert(chosen)


def _choose_noise(
    invert: Callable[[Regularisation], Inverse], assess: Callable[[Inverse], Covariances]
) -> tuple[AddedNoise, Inverse]:
    for previous, fraction in pairwise(_LADDER):
        inverse = invert(AddedNoise(fraction))
        moments = assess(inverse)
        noise = (moments.mean_power - moments.mean_slope) / (1 - fraction)
        # The slope gains fraction * noise for each e-fold by which the fraction falls.
        settled = fraction * noise <= _NEGLIGIBLE_GAIN * moments.mean_slope
        if noise <= _NOISE_RANGE[1] and (settled or noise > _NOISE_RANGE[0]):
            return AddedNoise(fraction), inverse
        del inverse  # Hold one factor at a time.
        if noise > _NOISE_RANGE[1]:
            fraction = min(float(f"{fraction * noise:.2g}"), previous)
            break
    return AddedNoise(fraction), invert(AddedNoise(fraction))


def _falling_modes(signal: Array, metric: Array | None = None) -> tuple[Array, Array]:
    driver = "evd" if metric is None else "gvd"
    values, vectors = eigh(signal, metric, driver=driver)
    if not values[-1] > 0:
        raise InputError("The signal has no variance at the data.")
    return values[::-1], vectors[:, ::-1]
