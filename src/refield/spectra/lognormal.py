"""From the spectrum of a density contrast to that of its logarithm."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from refield.spaces.arguments import checked
from refield.spaces.correlation import Correlator, correlator
from refield.spaces.space import Space
from refield.spectra.cells import folded_power
from refield.spectra.evaluate import Spectrum
from refield.support.arrays import Array, dot
from refield.support.errors import InputError, warn
from refield.support.objects import PublicObject

# The relative error in the power at which the fit of the Gaussian spectrum stops.
_TOLERANCE = 1e-3
_MOST_STEPS = 100
_NOTABLE_MISMATCH = 0.1
# No density varies so much: its logarithm would have a standard deviation of 3.7.
_LARGEST_VARIANCE = 1e6


@dataclass(frozen=True)
class LognormalSpectrum(PublicObject):
    """The Gaussian field g for which delta = exp(g - variance / 2) - 1 has a wanted spectrum.

    The spectra hold a value for each stored mode of `space`.
    """

    space: Space
    #: The variance of g in a pixel.
    variance: float
    #: The share of all modes to which the transform gave negative power.
    negative_share: float
    _folding: Correlator = field(repr=False)
    _requested: Array = field(repr=False)
    _gaussian: Array = field(repr=False)

    @property
    def gaussian(self) -> Array:
        """The spectrum of g."""
        return self._folding.unfold(self._gaussian)

    @property
    def requested(self) -> Array:
        """The spectrum of delta that was asked for, with the pixel window if that was too."""
        return self._folding.unfold(self._requested)

    @property
    def achieved(self) -> Array:
        """The spectrum that delta has, on average over realisations."""
        return self._folding.unfold(self._achieved)

    @cached_property
    def mismatch(self) -> float:
        """The summed |achieved - requested| of all modes, as a share of the requested variance."""
        shares = self._folding.shares
        gap = dot(shares, np.abs(self._achieved - self._requested))
        return gap / (dot(shares, self._requested) or 1.0)

    def of_gaussian(self, gaussian: Array) -> Array:
        """The spectrum that delta would have if g had this one."""
        return self._folding.unfold(self._exponentiated(self._folding.fold(gaussian)))

    @cached_property
    def _achieved(self) -> Array:
        return self._exponentiated(self._gaussian)

    def _exponentiated(self, folded: Array) -> Array:
        return self._folding.to_power(np.expm1(self._folding.to_correlation(folded)))

    def __str__(self) -> str:
        return (
            f"variance of ln(1 + delta) {self.variance:.3g}; {self.negative_share:.1%} of the "
            f"modes repaired; achieved spectrum off by {self.mismatch:.1%}"
        )


@checked()
def lognormal_spectrum(
    space: Space, spectrum: Spectrum, *, pixel_window: bool = False
) -> LognormalSpectrum:
    """Transform a spectrum by xi_g = ln(1 + xi) (Coles and Jones 1991), and repair the result.

    Not every spectrum belongs to a lognormal field: the transform may give negative power.
    The repair finds the non-negative spectrum that minimises the sum over lags of exp(xi_g)
    - (1 + xi) xi_g. Every mode that keeps some Gaussian power then has the requested power,
    and only the others have more. A mismatch above 10% draws a warning.

    Parameters
    ----------
    space : Grid or Sphere
        A grid or sphere of spin 0.
    spectrum : function or table
        P(k) or C_l of delta.
    pixel_window : bool
        Take `spectrum` to be that of a continuous field, of which the cells hold averages.

    Returns
    -------
    LognormalSpectrum
        For each mode, the `gaussian` spectrum of ln(1 + delta), and the `requested` and
        `achieved` ones of delta; the `variance` of the logarithm; and the `mismatch`.

    Examples
    --------
    >>> import refield as rf
    >>> grid = rf.Grid((8, 8, 8), size=160.0)
    >>> spectrum = rf.spectra.matern(amplitude=2e4, knee=0.08, index=-3)
    >>> bool(rf.spectra.lognormal_spectrum(grid, spectrum).mismatch < 0.01)
    True
    """
    folding = correlator(space)
    requested = folded_power(space, folding, spectrum, pixel_window=pixel_window)
    if (variance := dot(folding.shares, requested)) > _LARGEST_VARIANCE:
        raise InputError(
            f"The spectrum gives delta a variance of {variance:.2g} in a cell, which no density "
            "has. Check its units and the size of the box."
        )
    target = 1 + folding.to_correlation(requested)
    # Where 1 + xi is not positive the logarithm is only a start for the repair.
    possible = target.min() > 0
    gaussian = folding.to_power(np.log(target if possible else np.maximum(target, 0.1)))
    negative = gaussian < -1e-12 * gaussian.max()
    np.maximum(gaussian, 0, out=gaussian)
    # On a sphere the transform also loses what falls beyond lmax.
    inexact = negative.any() or not possible or target.shape != requested.shape
    if inexact:
        gaussian = _repair(folding, gaussian, requested, target)
    result = LognormalSpectrum(
        space,
        dot(folding.shares, gaussian),
        float(folding.shares[negative].sum() / folding.shares.sum()),
        folding,
        requested,
        gaussian,
    )
    if inexact and result.mismatch > _NOTABLE_MISMATCH:
        warn(
            f"No lognormal field has this spectrum: the nearest is off by {result.mismatch:.0%} "
            "of the variance. Larger cells or a lower amplitude come closer."
        )
    return result


def _repair(folding: Correlator, gaussian: Array, requested: Array, target: Array) -> Array:
    """Projected Newton steps on a convex function whose gradient is achieved - requested."""

    def evaluate(power: Array) -> tuple[float, Array]:
        logarithm = folding.to_correlation(power)
        with np.errstate(over="ignore"):
            reached = np.exp(logarithm)
        return dot(folding.lag_weights, reached - 1 - target * logarithm), reached

    value, reached = evaluate(gaussian)
    for _ in range(_MOST_STEPS):
        excess = folding.to_power(reached - target)
        free = (gaussian > 0) | (excess < 0)
        excess *= free
        if np.all(np.abs(excess) <= _TOLERANCE * requested + 1e-9 * requested.max()):
            break
        step = free * folding.to_power(folding.to_correlation(excess) / reached)
        for length in 0.5 ** np.arange(12):
            trial = np.maximum(gaussian - length * step, 0)
            lower, there = evaluate(trial)
            if lower < value:
                gaussian, value, reached = trial, lower, there
                break
        else:
            break  # `mismatch` reports what was reached.
    return gaussian
