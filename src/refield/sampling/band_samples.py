"""What a chain tells of the power in bands."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from refield.sampling.diagnostics import effective_sample_size, r_hat, traces_have_mixed
from refield.spaces.bands import Bands
from refield.support.arrays import Array
from refield.support.objects import PublicObject


@dataclass(frozen=True)
class BandSamples(PublicObject):
    """Samples of the power in bands, relative to a fiducial spectrum."""

    bands: Bands
    #: The mean wavenumber of each band's modes.
    k: Array = field(repr=False)
    #: The power relative to the fiducial, of shape (chains, samples, ...).
    amplitudes: Array = field(repr=False)
    #: The mean fiducial power of each band's modes.
    reference: Array = field(repr=False)

    @property
    def amplitude(self) -> Array:
        """The posterior mean of each amplitude."""
        return self.amplitudes.mean(axis=(0, 1))

    @property
    def amplitude_error(self) -> Array:
        """The posterior standard deviation. Bands of few modes are skewed: see `quantile`."""
        return self.amplitudes.std(axis=(0, 1), ddof=1)

    @property
    def covariance(self) -> Array:
        """The posterior covariance of the amplitudes, over E and then B."""
        return np.atleast_2d(np.cov(self.amplitudes.reshape(-1, self.k.size), rowvar=False))

    @property
    def power(self) -> Array:
        """The posterior mean of P(k) or C_l, averaged over each band's modes."""
        return self.amplitude * self.reference

    @property
    def power_error(self) -> Array:
        """The posterior standard deviation of `power`."""
        return self.amplitude_error * self.reference

    def quantile(self, probability: float | Array) -> Array:
        """Posterior quantiles of the amplitudes."""
        return np.quantile(self.amplitudes, probability, axis=(0, 1))

    def summary_columns(self) -> dict[str, Array]:
        """The quantiles and the diagnostics, as a result's table has them."""
        columns = {f"amplitude_{x}": self.quantile(x / 100) for x in (16, 50, 84, 95)}
        return columns | {"r_hat": self.r_hat, "effective_samples": self.effective_samples}

    @cached_property
    def r_hat(self) -> Array:
        """Near 1 for each band whose chains have mixed."""
        return r_hat(np.nan_to_num(self.amplitudes))

    @property
    def mixed(self) -> bool:
        """Whether the chains have mixed in every band that was sampled."""
        return traces_have_mixed(self.amplitudes[:, :, self.reference > 0])

    @cached_property
    def effective_samples(self) -> Array:
        """How many independent samples the chains are worth, for each band."""
        return effective_sample_size(np.nan_to_num(self.amplitudes))
