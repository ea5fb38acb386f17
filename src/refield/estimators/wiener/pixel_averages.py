"""A HEALPix map whose pixels average the sky: what ``pixel_window=True`` means to an estimator."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from refield.operators.linear_model import LinearModel
from refield.operators.noise import Noise, PixelNoise, restrict_noise
from refield.operators.pixels import broadcast_mask, require_observed
from refield.operators.responses import Beam, beam_gain
from refield.spaces.space import Space
from refield.spaces.sphere import Sphere
from refield.spectra.evaluate import Spectra
from refield.spectra.pixelised import PixelisedSpectrum, pixelise
from refield.support.arrays import Array, divide_or_zero
from refield.support.errors import InputError


@dataclass(frozen=True)
class PixelAverages:
    """The modes up to lmax, s, plus the white sky above it, u, which a fit counts as noise.

    The misfit r = d - R s then holds what the data know of u. With N the fit's noise variance, U
    the variance of u, and C its covariance with the data, u given s has the mean C r / N and the
    variance U - C^2 / N. Under the mask they are 0 and U.

    This is the cheap model of one map. A `Survey` serves wherever u cannot be taken as white.
    """

    sky: PixelisedSpectrum
    #: The standard deviation of noise and u together; NaN where there are no data.
    noise: Array
    beam: Beam | None

    @classmethod
    def of(
        cls,
        space: Space,
        spectrum: Spectra,
        noise: Noise | Array | float,
        mask: Array | None,
        beam: Beam | None,
        response: Any = None,
    ) -> "PixelAverages":
        """From the arguments of `wiener_filter`. A sphere that was given an lmax keeps it."""
        assert isinstance(space, Sphere)  # Other pixels go through a `Survey`.
        keep = np.ones(space.shape, bool) if mask is None else broadcast_mask(mask, space.shape)
        covariance, keep = restrict_noise(noise, keep)
        if response is not None or not isinstance(covariance, PixelNoise):
            raise InputError(
                "pixel_window=True needs the noise as a standard deviation, and no response."
            )
        require_observed(keep)
        sigma = np.sqrt(covariance.variance)
        sky = pixelise(
            space.nside,
            spectrum,
            noise=float(np.median(sigma[keep])),
            beam=beam,
            lmax=space.given_lmax,
            spin=space.spin,
        )
        total = np.where(keep, np.hypot(sigma, math.sqrt(sky.unresolved_variance)), np.nan)
        return cls(sky, total, beam)

    @property
    def beam_and_window(self) -> Array:
        """The gain of each mode, for estimators of the spectrum before the window."""
        space = self.sky.space
        return beam_gain(space, 0.0 if self.beam is None else self.beam) * space.pixel_window()

    def share(self, model: LinearModel) -> Array:
        """C / N."""
        return divide_or_zero(model.observed * self.sky.beam_covariance, model.noise.variance)

    def variance(self, model: LinearModel) -> Array:
        """U - C^2 / N."""
        sky = self.sky
        return (sky.beam_free_variance - self.share(model) * sky.beam_covariance).clip(0)
