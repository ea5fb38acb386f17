"""The posterior of a HEALPix map's pixel averages, with the sky above lmax put back."""

from dataclasses import dataclass

import numpy as np

from refield.estimators.wiener.filter import WienerFit
from refield.spectra.pixelised import PixelisedSpectrum
from refield.support.arrays import Array, divide_or_zero


@dataclass(frozen=True)
class PixelAverages:
    """A Wiener fit of the modes up to lmax, s, plus the white sky above it, u.

    The fit counted u as noise, so its misfit r = d - R s holds what the data know of u. With N the
    fit's noise variance, U the variance of u, and C its covariance with the data, u given s has the
    mean C r / N and the variance U - C^2 / N. Under the mask they are 0 and U.
    """

    fit: WienerFit
    data: Array
    sky: PixelisedSpectrum

    @property
    def mean(self) -> Array:
        """The mean of s + u."""
        return self._given(self.fit.white_modes)

    def sample(self, *, rng: np.random.Generator) -> Array:
        """One constrained realisation of s + u."""
        x = self.fit.white_modes + self.fit.filter.draw_error(rng)
        variance = self.sky.beam_free_variance - self._share * self.sky.beam_covariance
        return self._given(x) + np.sqrt(variance.clip(0)) * rng.standard_normal(self.data.shape)

    @property
    def _share(self) -> Array:
        model = self.fit.filter.model
        return divide_or_zero(model.observed * self.sky.beam_covariance, model.noise.variance)

    def _given(self, x: Array) -> Array:
        model = self.fit.filter.model
        misfit = np.where(model.observed, self.data, 0.0) - model.predict(x)
        return model.field(x) + self._share * misfit
