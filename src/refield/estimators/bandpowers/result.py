"""Band powers with all that is needed to compare them with a theory."""

from dataclasses import dataclass, field

import numpy as np

from refield.model.goodness import GoodnessOfFit
from refield.solvers.result import Convergence
from refield.spaces.bands import Bands
from refield.spaces.space import Space
from refield.spectra.matrix import SpectrumMatrix
from refield.support.arrays import Array
from refield.support.objects import PublicObject


@dataclass(frozen=True)
class Basis:
    """The spectra on which band powers and their covariance rest, as powers and not amplitudes."""

    #: The spectra as they were given, and the two components of each that was measured.
    spectra: SpectrumMatrix
    pairs: list[tuple[int, int]]
    #: The given spectra and the fiducial ones, as [spectrum, `window_k`].
    given: Array
    fiducial: Array
    #: The signal for which the covariance holds, as [spectrum, band].
    signal: Array
    #: What acts as noise beside it, as [component, band].
    noise: Array

    @property
    def names(self) -> list[str]:
        """Those of the components."""
        return self.spectra.names


@dataclass(frozen=True)
class BandPowers(PublicObject):
    """Band powers with their covariance, marginalised over the power outside the bands.

    With spin 2, each array of bands has two rows, EE and BB, and matrices run over EE and
    then BB. With several fields it has a row for each of `spectra`.

    Attributes
    ----------
    bands : Bands
        The edges of the bands.
    k : array (bands,)
        The mean wavenumber, or multipole, of each band's modes.
    amplitude, amplitude_error : array (bands,)
        The power relative to the spectrum that was given, and one standard deviation.
    power, power_error : array (bands,)
        The estimate and its error as P(k) or C_l, averaged over each band's modes.
    reference : array (bands,)
        The given spectrum's mean over each band's modes.
    covariance : array (bands, bands)
        The covariance of `amplitude`, Monte Carlo error included.
    monte_carlo_share : array (bands,)
        The part of each variance that more probes or simulations would remove.
    method : str
        The method that was used: the one that ``auto`` chose, for example.
    excess_error : array (bands,)
        About how far each error lies above the optimal one, as a share of it. It is NaN for
        the pseudo-spectrum, where that is not measured.
    windows, window_k : array
        The mean of amplitude a is the sum of ``windows[a]`` times the true spectrum over
        the given one, at `window_k`.
    leakage : array (bands,)
        With spin 2, the share of the filtered signal that stems from the other of E and B.
    drift : float
        The most that an error would change, relative to itself, if the fiducial followed
        the data.
    goodness : object or None
        The `chi2` and `dof` of the data against the fiducial spectrum; None for the
        pseudo-spectrum.
    spectra : tuple of str
        With several fields, the name of each row, such as ``"TE"``.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((32, 32), size=100.0)
    >>> spectrum = rf.spectra.matern(amplitude=100.0, knee=0.2, index=-3)
    >>> truth = rf.mocks.gaussian_field(grid, spectrum, rng=rng)
    >>> data = truth + rng.normal(0, 0.3, grid.shape)
    >>> bands = rf.Bands([0.1, 0.5, 1.0])
    >>> result = rf.band_powers(data, grid, spectrum, bands, noise=0.3, rng=rng)
    >>> np.allclose(result.power, result.amplitude * result.reference)
    True
    """

    bands: Bands
    #: The mean wavenumber of each band's modes.
    k: Array
    #: The power relative to the spectrum that was given. For B without one, relative to E's.
    amplitude: Array
    #: That spectrum's mean over each band's modes.
    reference: Array
    #: The covariance of `amplitude`, Monte Carlo error included.
    covariance: Array = field(repr=False)
    #: The Monte Carlo part of it.
    monte_carlo_covariance: Array = field(repr=False)
    #: The mean of amplitude a is the sum of ``windows[a]`` times the true spectrum over the given
    #: one, at `window_k`. With spin 2 the axes are [EE or BB, band, true E or B, k].
    windows: Array = field(repr=False)
    window_k: Array = field(repr=False)
    #: The share of the filtered map's signal in each band that stems from the other of E and B.
    #: The estimate is corrected for it. It is 0 for spin 0.
    leakage: Array = field(repr=False)
    #: The amplitudes of the fiducial spectrum, at which weights and errors were found.
    fiducial: Array = field(repr=False)
    #: The most that an error would change, relative to itself, if the fiducial followed the data.
    drift: float
    #: The data against the fiducial spectrum, and the solver's report. Both are None for the
    #: pseudo-spectrum and for a forecast.
    goodness: GoodnessOfFit | None
    convergence: Convergence | None
    #: How many fiducial spectra were tried, and the solves that bias and Fisher matrix took.
    passes: int
    solves: int
    #: The space whose modes were fitted.
    space: Space | None = field(default=None, repr=False)
    #: What the pixels were taken to hold of the sky.
    pixel_sky: str | None = field(default=None, repr=False, kw_only=True)
    method: str | None = field(default=None, kw_only=True)
    #: The part of `excess_error` that is due to a fixed filter.
    filter_excess: Array | float = field(default=0.0, repr=False, kw_only=True)
    #: The power, for each spectrum and `window_k`, that the windows take as their unit.
    window_scale: Array | None = field(default=None, repr=False)
    #: With several fields, the name of each row. A cross spectrum may change its sign, so its
    #: `window_scale` is the geometric mean of its autos, and the mean of an amplitude has an
    #: `offset`. `own_offset` is that if each spectrum's windows on itself are used alone.
    spectra: tuple[str, ...] = ()
    #: The mean of each given spectrum. Where it is 0, `reference` is that of the autos.
    given: Array | None = field(default=None, repr=False)
    offset: Array | None = field(default=None, repr=False)
    own_offset: Array | None = field(default=None, repr=False)
    #: For the cross spectra of two splits, the fitted over the stated variance of each one's noise.
    noise_factors: Array | None = field(default=None, repr=False)
    #: What a fit of parameters needs to find the mean and the covariance under another theory.
    basis: Basis | None = field(default=None, repr=False, kw_only=True)
    #: The number of mocks, if they gave the covariance. It then includes their `hartlap_factor`.
    mocks: int = field(default=0, repr=False, kw_only=True)

    @property
    def amplitude_error(self) -> Array:
        """One standard deviation."""
        return np.sqrt(self.covariance.diagonal()).reshape(self.amplitude.shape)

    @property
    def monte_carlo_share(self) -> Array:
        """The part of each variance that more probes or simulations would remove."""
        share = self.monte_carlo_covariance.diagonal() / self.covariance.diagonal()
        return share.reshape(self.amplitude.shape)

    @property
    def excess_error(self) -> Array:
        """About how far each error lies above the optimal one, as a share of it."""
        return (1 + self.filter_excess) / np.sqrt(1 - self.monte_carlo_share) - 1

    @property
    def power(self) -> Array:
        """P(k) or C_l, averaged over each band's modes."""
        return self.amplitude * self.reference

    @property
    def power_error(self) -> Array:
        """One standard deviation."""
        return self.amplitude_error * np.abs(self.reference)


def hartlap_factor(mocks: int, size: int) -> float:
    """The factor on a sample covariance that makes its inverse unbiased (Hartlap et al. 2007)."""
    return (mocks - 1) / (mocks - size - 2)
