"""Images of one field in several energy bins or observations, each with its own response."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from refield.operators.photons.energy_response import EnergyResponse, OwnSpectrum, unfold
from refield.operators.photons.psf import PSF, all_alike, as_psf, mixed_psf
from refield.spaces.space import Space
from refield.support.arrays import Array, divide_or_zero


@dataclass(frozen=True)
class Planes:
    """Counts, exposure and background with a leading axis, all 0 where a plane has no data."""

    counts: Array = field(repr=False)
    exposure: Array = field(repr=False)
    background: Array = field(repr=False)
    psfs: Sequence[PSF | None] = field(repr=False)
    #: The number of each plane's energy bin, from 0. Observations share these.
    bins: Array
    #: A row (low, high) for each bin, if its energies are known.
    edges: Array | None = None
    #: One for each observation, if there are several bins of known energies.
    responses: Sequence[EnergyResponse] = field(default=(), repr=False)

    @property
    def bin_count(self) -> int:
        return int(self.bins.max()) + 1

    @property
    def psf_varies(self) -> bool:
        """Whether a source's image in the summed planes depends on its spectrum or its place."""
        return not all_alike(self.psfs)

    def within(self, observed: Array) -> "Planes":
        """The same without data outside these pixels."""
        if not self.exposure[:, ~observed].any():
            return self
        counts, exposure, background = (
            each * observed for each in (self.counts, self.exposure, self.background)
        )
        return replace(self, counts=counts, exposure=exposure, background=background)

    def in_bins(self, maps: Array) -> Array:
        """The sum over the planes and pixels of each energy bin."""
        return np.bincount(self.bins, maps.reshape(len(maps), -1).sum(axis=1))

    @cached_property
    def bin_counts(self) -> Array:
        """The counts in each energy bin."""
        return self.in_bins(self.counts)

    @cached_property
    def shares(self) -> Array:
        """Each bin's share of the field's flux: that of its counts, each over its exposure.

        With them, the exposure of the summed counts is the harmonic mean over the photons.
        """
        counts = self.bin_counts
        excess = np.maximum(counts - self.in_bins(self.background), np.sqrt(counts + 1))
        flux = divide_or_zero(excess, self.in_bins(self.exposure))
        return flux / flux.sum()

    def own_spectrum(self, apparent: Array, covariance: Array, pixels: Array) -> OwnSpectrum:
        """The true fluxes of a source in these flat pixels, from its counts over the exposure of
        each bin and the covariance of their logarithms.
        """
        if not self.responses or self.edges is None:
            return OwnSpectrum(apparent, covariance, np.ones(len(self.psfs)))
        exposures = self.exposure.reshape(len(self.responses), self.bin_count, -1)[:, :, pixels]
        return unfold(
            apparent + 1e-30 * apparent.max(),
            covariance,
            self.edges,
            self.responses,
            exposures.sum(axis=2),
            pixels,
        )

    def own_spectrum_of_counts(
        self, counts: Array, variances: Array, exposures: Array, pixels: Array
    ) -> OwnSpectrum:
        """The same from its counts in each plane, their variances, and the exposure that it has.

        A bin without exposure gets the flux that the field's spectrum implies.
        """
        counts, variances, exposures = map(self.in_bins, (counts, variances, exposures))
        usual = self.shares * counts.sum() / (self.shares @ exposures)
        measured = (exposures > 0) & (counts > 0)
        apparent = np.where(measured, divide_or_zero(counts, exposures), usual)
        errors = np.where(measured, divide_or_zero(variances, counts**2), 100.0)
        return self.own_spectrum(apparent, np.diag(errors.clip(max=100.0)), pixels)

    def summed(self, space: Space) -> tuple[Array, Array, Array, PSF | None]:
        """The counts, exposure, background and PSF of the one image that they add up to."""
        weights = self.shares[self.bins]
        photons = weights * self.exposure.reshape(len(weights), -1).sum(axis=1)
        exposure, psf = (
            np.tensordot(weights, self.exposure, 1),
            mixed_psf(self.psfs, photons, space),
        )
        return self.counts.sum(axis=0), exposure, self.background.sum(axis=0), psf

    def widened(self, factor: float) -> "Planes":
        """The same with each PSF wider by this factor."""
        wider = {id(psf): None if psf is None else as_psf(psf).widened(factor) for psf in self.psfs}
        return replace(self, psfs=[wider[id(psf)] for psf in self.psfs])
