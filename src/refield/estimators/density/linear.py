"""The two estimates of a density that are linear in the counts."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from refield.estimators.density.counts import DensityFit, density_padding, observe_counts
from refield.estimators.wiener.filter import wiener_filter
from refield.model.posterior import WienerFit
from refield.operators.density.bias import bias_gain, checked_factor, padded_bias
from refield.operators.pixels import broadcast_pixels
from refield.solvers.by_name import linear_solver
from refield.solvers.linear import LinearSolver
from refield.spaces.arguments import checked
from refield.spaces.padding import Padding
from refield.spaces.space import Space
from refield.spectra.cells import cell_power
from refield.spectra.evaluate import Spectrum
from refield.support.arrays import Array, ArrayFunction, divide_or_zero


@dataclass(frozen=True)
class LeastSquaresFit(DensityFit):
    """The best linear estimate of delta."""

    #: The filter's result, on the padded space.
    wiener: WienerFit = field(repr=False)
    padding: Padding[Space] = field(repr=False)

    def std(self, samples: int = 100, *, rng: np.random.Generator | None = None) -> Array:
        """Each cell's rms error over all possible densities, which is too small in peaks.

        Parameters
        ----------
        samples : int
            The number of simulations, each of which costs a solve. The errors are good to
            1 / sqrt(2 samples) or better.
        rng : numpy.random.Generator
            The source of randomness; without it, every call differs.

        Returns
        -------
        array
            The error of `delta`, of the same shape.
        """
        return self.padding.crop(self.wiener.std(samples, rng=rng))


def inverse_weighting(
    counts: Array,
    *,
    completeness: Array | float = 1.0,
    mean_count: float | None = None,
    mask: Array | None = None,
    bias: Array | float = 1.0,
) -> DensityFit:
    """The density without a prior: delta = (N / (n w) - 1) / b, the maximum of the likelihood.

    Parameters
    ----------
    counts : array
        The galaxies N in each cell. NaN and UNSEEN cells are masked.
    completeness : float or array
        The share w of each cell's galaxies that the survey sees; 0 where it has no data.
    mean_count : float
        The mean number n of galaxies in a cell of completeness 1; by default sum N / sum w.
    mask : array
        1 where there is data, of the shape of the pixels. Nothing under the mask has any
        effect.
    bias : float or array
        The linear bias b: a number, or a map of the shape of the counts.

    Returns
    -------
    DensityFit
        `delta`, of the shape of the counts and NaN where there is no data; and
        `mean_count`.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rf.inverse_weighting(
    ...     np.array([2, 4, 3]), completeness=np.array([1, 1, 0.5]), mean_count=4
    ... ).delta
    array([-0.5,  0. ,  0.5])
    """
    bias = broadcast_pixels(checked_factor(bias), np.shape(counts), "bias")
    observed = observe_counts(counts, np.shape(counts), completeness=completeness, mask=mask)
    mean_count = observed.mean_count(mean_count)
    with np.errstate(invalid="ignore"):
        delta = (observed.counts / (mean_count * observed.completeness) - 1) / bias
    return DensityFit(delta, mean_count, None)


@checked()
def least_squares_density(
    counts: Array,
    space: Space,
    spectrum: Spectrum,
    *,
    completeness: Array | float = 1.0,
    mean_count: float | None = None,
    mask: Array | None = None,
    bias: Array | float | ArrayFunction = 1.0,
    pixel_window: bool = False,
    periodic: bool = True,
    solver: str | LinearSolver | None = None,
    tolerance: float | None = None,
) -> LeastSquaresFit:
    """The Wiener filter of galaxy counts: delta = (S^-1 + b' n w b)^-1 b' (N - n w).

    Its noise is the shot noise at the mean density. It is the best of all linear filters
    for any distribution of delta (Kitaura, Jasche and Metcalf 2010, eq. 46).

    Parameters
    ----------
    counts : array
        The galaxies N in each cell. NaN and UNSEEN cells are masked.
    space : Grid, Sphere or PlateCarree
        The pixels of the field.
    spectrum : function or table
        P(k) in (Mpc/h)^3, or C_l, of the matter's delta, and not of its logarithm.
    completeness : float or array
        The share w of each cell's galaxies that the survey sees; 0 where it has no data.
    mean_count : float
        The mean number n of galaxies in a cell of completeness 1; by default sum N / sum w.
    mask : array
        1 where there is data, of the shape of the pixels. Nothing under the mask has any
        effect.
    bias : float, array or function
        The linear bias b: a number, a map or a function of k.
    pixel_window : bool
        Take `spectrum` to be that of a continuous field, of which the cells hold averages.
    periodic : bool
        If false, a grid is padded so that opposite edges are independent.
    solver : str or solver
        A solver or its name; conjugate gradients by default.
    tolerance : float
        The relative error that the solver may leave in the map; 1e-4 by default.

    Returns
    -------
    LeastSquaresFit
        `delta`, of the space's shape; `std(samples, rng=)`, each cell's rms error over all
        possible densities; `mean_count`; and `convergence`.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((8, 8, 8), size=160.0)
    >>> spectrum = rf.spectra.matern(amplitude=2e4, knee=0.08, index=-3)
    >>> delta = rf.mocks.lognormal_field(grid, spectrum, rng=rng)
    >>> counts = rf.mocks.poisson_counts(delta, grid, mean_count=8, rng=rng)
    >>> fit = rf.least_squares_density(counts, grid, spectrum)
    >>> rf.validation.correlation(fit.delta, delta) > 0.7
    True
    """
    padding = density_padding(space, spectrum, periodic)
    observed = observe_counts(counts, space.shape, completeness=completeness, mask=mask)
    mean_count = observed.mean_count(mean_count)
    outer = padding.outer
    exposure = padding.embed(mean_count * observed.completeness)
    local: Any = 1.0
    if np.ndim(bias):  # type: ignore[arg-type]
        local, bias = padded_bias(checked_factor(bias), padding), 1.0
    fit = wiener_filter(
        (divide_or_zero(padding.embed(observed.counts), exposure) - 1) / local,
        outer,
        cell_power(outer, spectrum) if pixel_window else spectrum,
        noise=np.sqrt(divide_or_zero(1.0, exposure)) / local,
        mask=exposure > 0,
        beam=np.broadcast_to(bias_gain(outer, bias), outer.mode_shape),
        solver=linear_solver(solver, tolerance=tolerance),
    )
    return LeastSquaresFit(padding.crop(fit.mean), mean_count, fit.convergence, fit, padding)
