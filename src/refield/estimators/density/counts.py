"""What all estimators of a density from counts in cells share: their input and their result."""

import math
from dataclasses import dataclass, field

import numpy as np

from refield.operators.pixels import broadcast_mask, broadcast_pixels, is_missing
from refield.solvers.result import Convergence
from refield.spaces.padding import Padding, SpaceType
from refield.spaces.space import check_shape
from refield.spectra.evaluate import Spectrum
from refield.spectra.padding import pad_for_spectrum
from refield.support.arrays import Array, divide_or_zero
from refield.support.errors import InputError, warn
from refield.support.objects import PublicObject

# The variance of a skewed field scatters widely from one volume to the next.
_GROSS_FACTOR = 15.0


@dataclass(frozen=True)
class DensityFit(PublicObject):
    """An estimate of the density contrast."""

    delta: Array = field(repr=False)
    #: The mean number of galaxies in a cell of completeness 1, as given or as estimated.
    mean_count: float
    #: None for an estimate in closed form.
    convergence: Convergence | None


@dataclass(frozen=True)
class ObservedCounts:
    """Counts and completeness, both 0 in every cell that holds no data."""

    counts: Array
    completeness: Array

    def mean_count(self, given: float | None) -> float:
        """`given`, checked; without it, the value that makes the survey's mean contrast zero."""
        if given is not None:
            if not 0 < given < math.inf:
                raise InputError(f"The mean count must be a positive number, not {given}.")
            return float(given)
        if not self.counts.any():
            raise InputError("The observed cells hold no counts, so their mean density is unknown.")
        return float(self.counts.sum() / self.completeness.sum())


def observe_counts(
    counts: Array,
    shape: tuple[int, ...],
    *,
    completeness: Array | float = 1.0,
    mask: Array | None = None,
) -> ObservedCounts:
    """Check counts, and blank the cells that are masked, NaN or of no completeness."""
    check_shape(counts, shape, "counts")
    counts = broadcast_pixels(counts, shape, "counts")
    completeness = broadcast_pixels(completeness, shape, "completeness")
    keep = ~(is_missing(counts) | is_missing(completeness))
    if mask is not None:
        keep &= broadcast_mask(mask, shape)
    for name, values in (("counts", counts), ("completeness", completeness)):
        if np.any((values < 0) & keep):
            raise InputError(f"The {name} must not be negative, but reach {values[keep].min():g}.")
    if stray := counts[keep & (completeness == 0)].sum():
        warn(f"{stray:g} counts lie in cells of completeness 0, and were ignored.")
    keep &= completeness > 0
    if not keep.any():
        raise InputError("No cell is left: all are masked, NaN or of completeness 0.")
    if keep.all():
        return ObservedCounts(counts, completeness)
    return ObservedCounts(np.where(keep, counts, 0.0), np.where(keep, completeness, 0.0))


@dataclass(frozen=True)
class CountScatter:
    """The variance of delta_g in a cell: from the counts less their shot noise, and the model's."""

    measured: float
    predicted: float
    #: The error of `measured` from shot noise alone; that from the few highest peaks is larger.
    error: float

    @classmethod
    def of(cls, counts: Array, expected: Array, predicted: float) -> "CountScatter":
        """From the counts, and those `expected` at the mean density."""
        weights = expected**2 / (1 + expected * predicted) ** 2
        excess = divide_or_zero((counts - expected) ** 2 - counts, expected**2)
        total = float(weights.sum())
        error = math.sqrt(2 * np.sum(expected**2 / (1 + expected * predicted) ** 4)) / total
        return cls(float(np.sum(weights * excess)) / total, predicted, error)

    def __str__(self) -> str:
        return (
            f"beyond shot noise the counts have a variance of {self.measured:.3g} in a cell; "
            f"spectrum and bias predict {self.predicted:.3g}"
        )

    def warn_if_gross(self) -> None:
        """Warn of a gap that neither chance nor a rough bias would explain."""
        low, high = self.predicted / _GROSS_FACTOR, self.predicted * _GROSS_FACTOR
        if not low - 5 * self.error <= self.measured <= high + 5 * self.error:
            warn(
                f"Counts and model disagree: {self}. The map cannot be trusted. Check the size of "
                "the box, the units of the spectrum, the completeness and the bias."
            )


def density_padding(space: SpaceType, spectrum: Spectrum, periodic: bool) -> Padding[SpaceType]:
    """The space on which a prior with this spectrum lives."""
    if space.spin:
        raise InputError(f"A density is a field of spin 0, which {space} does not hold.")
    return Padding(space, space) if periodic else pad_for_spectrum(space, spectrum)
