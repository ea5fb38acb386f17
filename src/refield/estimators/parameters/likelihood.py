"""The mean and the covariance of band powers, as functions of the true spectra."""

import numpy as np
from scipy.linalg import solve_triangular

from refield.estimators.bandpowers.result import BandPowers, hartlap_factor
from refield.spaces.fields import matrix_diagonal, without_negative_power
from refield.support.arrays import Array, divide_or_zero
from refield.support.errors import InputError

# Signal plus noise stays above this share of the fiducial's, so that no band gets infinite weight.
_LEAST_TOTAL = 1e-6


class BandLikelihood:
    """The band powers of those spectra that are `modelled`. The others stay at the fiducial.

    The covariance of a band goes as the square of its signal plus noise. A fit that takes it at
    the theory, and not at the data or at a fiducial, solves the same equations as one of the skewed
    chi-square likelihood, or for several fields of Wishart's (Wedderburn 1974).
    """

    def __init__(self, result: BandPowers, modelled: Array) -> None:
        assert result.basis is not None and result.window_scale is not None
        self._basis, self._modelled, self._result = result.basis, modelled, result
        self._shape = len(modelled), len(result.bands)
        self._rows = np.repeat(modelled, len(result.bands))
        windows = result.windows.reshape(self._rows.size, len(modelled), -1)
        self._windows = divide_or_zero(windows, result.window_scale)[self._rows][:, modelled]
        self._reference = result.reference.reshape(self._shape)
        self._monte_carlo = result.monte_carlo_covariance[np.ix_(self._rows, self._rows)]
        self._covariance = result.covariance - result.monte_carlo_covariance
        if result.mocks:
            self._covariance /= hartlap_factor(result.mocks, self._rows.size)
        #: The measured amplitudes.
        self.data = result.amplitude.ravel()[self._rows]
        autos = self._basis.signal[: len(self._basis.noise)]
        # Noise can take the mean of mocks below 0, or to no power at all.
        least = _LEAST_TOTAL * np.abs(self._reference[: len(autos)]) * (autos <= 0)
        self._unit = np.sqrt(np.maximum(autos, least) + self._basis.noise)
        self._inverse_root = self._root_of_total(self._basis.signal, -0.5)

    def mean(self, spectra: Array) -> Array:
        """The mean amplitudes, for true spectra as [spectrum, shell]."""
        change = (spectra - self._basis.fiducial)[self._modelled]
        return self._result.fiducial.ravel()[self._rows] + np.tensordot(self._windows, change, 2)

    def total(self, mean: Array) -> Array:
        """Signal plus noise as an amplitude; for a cross spectrum, the mean of its autos'."""
        autos = self._signal(mean)[: len(self._unit)].clip(0) + self._basis.noise
        totals = np.array([np.sqrt(autos[f] * autos[g]) for f, g in self._basis.pairs])
        return (totals / np.abs(self._reference)).ravel()[self._rows]

    def covariance(self, mean: Array, *, monte_carlo: bool = True) -> Array:
        """That of the amplitudes, if this is their mean."""
        # The modes of a band would have the new covariance if this matrix were applied to them.
        stretch = self._root_of_total(self._signal(mean), 0.5) @ self._inverse_root
        stretch = stretch * self._unit.T[:, :, None] / self._unit.T[:, None]
        f, g = np.transpose(self._basis.pairs)
        direct = stretch[:, f[:, None], f] * stretch[:, g[:, None], g]
        swapped = stretch[:, f[:, None], g] * stretch[:, g[:, None], f] * (f != g)
        blocks = (direct + swapped) * self._reference.T[:, None] / self._reference.T[:, :, None]
        old = self._covariance.reshape(*self._shape, *self._shape)
        new = np.einsum("asp,paqb,btq->satb", blocks, old, blocks, optimize=True)
        new = new.reshape(self._covariance.shape)[np.ix_(self._rows, self._rows)]
        return new + self._monte_carlo if monte_carlo else new

    def whitened(self, mean: Array, vectors: Array, *, monte_carlo: bool = True) -> Array:
        """Columns of amplitudes, in units in which their `covariance` is the identity."""
        covariance = self.covariance(mean, monte_carlo=monte_carlo)
        errors = np.sqrt(covariance.diagonal())
        try:
            root = np.linalg.cholesky(covariance / np.outer(errors, errors))
        except np.linalg.LinAlgError:
            raise InputError(
                "The covariance of these band powers cannot be inverted. Use fewer bands, or "
                "more probes or mocks (--samples)."
            ) from None
        return solve_triangular(root, (vectors.T / errors).T, lower=True)

    def chi2(self, mean: Array) -> float:
        """That of the data about this mean."""
        chi2 = float(np.sum(self.whitened(mean, self.data - mean) ** 2))
        mocks = self._result.mocks
        return chi2 / hartlap_factor(mocks, self.data.size) if mocks else chi2

    def widening(self, parameters: int) -> float:
        """The factor on the parameters' covariance that makes up for a finite number of mocks.

        Their inverse Fisher matrix is too small on average (Hartlap et al. 2007), and noisy weights
        add scatter (Dodelson and Schneider 2013). Both follow from Wishart's distribution.
        """
        if not (mocks := self._result.mocks):
            return 1.0
        spare = mocks - self.data.size + parameters
        return (mocks - 1) / (spare - 1) * (mocks - 2) / (spare - 2)

    def _signal(self, mean: Array) -> Array:
        """The power in each band of each spectrum."""
        signal = self._basis.signal.copy()
        signal[self._modelled] = mean.reshape(-1, self._shape[1]) * self._reference[self._modelled]
        return signal

    def _root_of_total(self, signal: Array, exponent: float) -> Array:
        """A power of the matrix of signal plus noise, as [band, component, component]."""
        count, unit = len(self._unit), self._unit
        matrix = np.zeros((count, count, self._shape[1]))
        for (f, g), row in zip(self._basis.pairs, signal, strict=True):
            matrix[f, g] = matrix[g, f] = row / (unit[f] * unit[g])
        # A fit may pass through negative power, but no sky has less variance than its noise.
        matrix = without_negative_power(matrix, np.ones_like(unit))
        matrix_diagonal(matrix)[:] += self._basis.noise / unit**2
        values, vectors = np.linalg.eigh(np.moveaxis(matrix, -1, 0))
        roots = np.maximum(values, _LEAST_TOTAL)[:, None] ** exponent
        return (vectors * roots) @ vectors.swapaxes(1, 2)
