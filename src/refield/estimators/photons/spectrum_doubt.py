"""What the uncertainty of the fitted spectrum adds to that of the diffuse field."""

import numpy as np

from refield.estimators.photons.cycles import Cycles
from refield.estimators.photons.local import LocalFilter
from refield.support.arrays import Array

_DRAWS = 12


class SpectrumDoubt:
    """Spectra drawn about the fitted one, which each mode follows as in a Wiener filter."""

    def __init__(self, cycles: Cycles, local: LocalFilter) -> None:
        self._cycles, self._local, self._estimate = cycles, local, cycles.estimate
        self._root = np.linalg.cholesky(cycles.spectrum.covariance(cycles.evidence(local)))
        self._index = cycles.spectrum.bands.index(cycles.data.space)
        field, rng = self._estimate.posterior.prior.field, np.random.default_rng(0)
        means = [self._modes(self._response(rng)) for _ in range(_DRAWS)]
        #: The further variance of s in each pixel (Kass and Steffey 1989).
        self.variance = sum(field(self._estimate.x * (each - 1)) ** 2 for each in means) / _DRAWS

    def draw(self, x: Array, rng: np.random.Generator) -> Array:
        """The error of s, from that of the white modes at the fitted spectrum."""
        mean = self._modes(self._response(rng))
        return self._estimate.posterior.prior.field(self._estimate.x * (mean - 1) + x)

    def _response(self, rng: np.random.Generator) -> Array:
        """The factor on each band of the estimate, for one spectrum."""
        tau, saturation = self._cycles.tau, self._local.saturation
        drawn = self._cycles.bounded(tau + self._root @ rng.standard_normal(tau.size), self._local)
        return 1 + (1 - saturation) * (drawn - self._cycles.bounded(tau, self._local))

    def _modes(self, values: Array) -> Array:
        return np.append(values, 1.0)[self._index]
