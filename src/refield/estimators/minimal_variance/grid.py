"""The UMV estimator for a field on a grid."""

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from refield.estimators.minimal_variance.covariances import Covariances, Suppression
from refield.estimators.minimal_variance.grid_forms import (
    DenseForm,
    IterativeForm,
    dense_covariances,
    scaled_noise,
)
from refield.estimators.minimal_variance.regularisation import (
    AddedNoise,
    Regularisation,
    SignalToNoiseCut,
    Truncation,
    regularise,
)
from refield.estimators.wiener.filter import WienerFilter
from refield.model.forms import DataSpaceForm
from refield.model.goodness import GoodnessOfFit
from refield.operators.noise import Noise, PixelNoise
from refield.operators.pixels import observed_pixels
from refield.operators.responses import Beam
from refield.solvers.by_name import linear_solver
from refield.solvers.linear import LinearSolver
from refield.solvers.result import Convergence
from refield.spaces.arguments import checked, on_space
from refield.spaces.grid import Grid
from refield.spaces.space import check_shape
from refield.spectra.evaluate import Spectra
from refield.support.arrays import Array
from refield.support.errors import InputError
from refield.support.objects import PublicObject

#: Up to this many observed pixels, O is factorised unless a solver is named.
DENSE_PIXELS = 1500
_MOST_DENSE_PIXELS = 10_000
# Averages over the map are taken with random probes that have about this many values together.
_PROBE_VALUES = 20_000


@checked(beam=on_space)
class UMVFilter(PublicObject):
    """The unbiased minimal variance filter of one mask, noise and spectrum, prepared for many maps.

    ``fit(data)`` returns what `umv_filter` does, and `bias` tells how much of the signal
    the regularisation suppresses. Missing pixels must be in the mask.

    Parameters
    ----------
    grid : Grid
        The pixels of the map.
    spectrum : function or table
        P(k) before the beam, in the unit of the map squared times a volume in the grid's unit
        of length. With spin 2, give a pair for E and B, or one spectrum for E alone.
    noise : float, array or Noise
        The standard deviation of each pixel, in the unit of the data; or a noise
        covariance.
    mask : array
        1 where there is data, of the shape of the pixels. Nothing under the mask has any
        effect.
    beam : float or function
        The FWHM of a Gaussian, in the grid's unit of length; or a function of k.
    response : Operator, matrix or LinearOperator
        What acts on the map after the beam.
    periodic : bool
        If false, a grid is padded so that opposite edges are independent.
    regularisation : AddedNoise, Truncation or SignalToNoiseCut
        By default, the least added noise that leaves the map about as noisy as the signal.
    solver : str or solver
        A solver or its name. Naming one makes even a small problem iterative; truncation is
        always dense.
    tolerance : float
        The relative error that the solver may leave in the map; 1e-4 by default.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((32, 32), size=100.0)
    >>> spectrum = rf.spectra.matern(amplitude=100.0, knee=0.2, index=-3)
    >>> truth = rf.mocks.gaussian_field(grid, spectrum, rng=rng)
    >>> data = truth + rng.normal(0, 0.3, grid.shape)
    >>> umv = rf.UMVFilter(grid, spectrum, noise=0.3)
    >>> [umv.fit(each).map.shape for each in (data, -data)]
    [(32, 32), (32, 32)]
    """

    def __init__(
        self,
        grid: Grid,
        spectrum: Spectra,
        *,
        noise: Noise | Array | float,
        mask: Array | None = None,
        beam: Beam | None = None,
        response: Any = None,
        periodic: bool = True,
        regularisation: Regularisation | None = None,
        solver: str | LinearSolver | None = None,
        tolerance: float | None = None,
    ) -> None:
        if not isinstance(grid, Grid):
            raise InputError("The UMV estimator needs a Grid; for points, use ScatteredFilter.")
        self._wiener_for = partial(
            WienerFilter,
            grid,
            spectrum,
            mask=mask,
            beam=beam,
            response=response,
            periodic=periodic,
            solver=linear_solver(solver, tolerance=tolerance),
        )
        self.wiener = self._wiener_for(noise=noise)
        self.model = self.wiener.model
        count = int(self.model.observed.sum())
        truncated = isinstance(regularisation, Truncation | SignalToNoiseCut)
        if truncated and count > _MOST_DENSE_PIXELS:
            raise InputError(
                f"Truncation needs a dense matrix, and {count} pixels are too many for one "
                f"(the limit is {_MOST_DENSE_PIXELS}). Use AddedNoise."
            )
        dense = truncated or (solver is None and count <= DENSE_PIXELS)
        self._matrices = dense_covariances(self.model) if dense else None
        noisy = self._matrices is None or bool(self._matrices[1].any())
        self.regularisation, self.form = regularise(
            "umv", regularisation, self._form, self._assess, noisy=noisy
        )

    def _shown(self) -> dict[str, Any]:
        shown = {"grid": self.model.padding.inner, "noise": self.model.noise}
        return shown | {"regularisation": self.regularisation}

    def fit(self, data: Array) -> "UMVFit":
        """Reconstruct one map."""
        data = self.model.checked(data)
        modes, convergence = self.form.solve(data)
        return UMVFit(self, data, self.model.field(modes), convergence)

    def covariances(self, weights: Array) -> Covariances:
        """The covariance matrices of sum(w s), for each map w along the first axis of `weights`."""
        check_shape(weights, (len(weights), *self.model.padding.inner.shape), "weights")
        return self.form.covariances([self._probe(each) for each in np.asarray(weights, float)])

    def pixel_covariances(
        self, samples: int = 100, *, rng: np.random.Generator | None = None
    ) -> Covariances:
        """The variances in each pixel: exact if O is factorised, else from simulations."""
        if samples < 1:
            raise InputError(f"The number of samples must be at least 1, not {samples}.")
        return self.form.pixel_covariances(samples, np.random.default_rng(rng))

    @cached_property
    def bias(self) -> Suppression:
        """The suppression that is left, at the data and in the map, from a few random probes."""
        probes = [self.model.predict_adjoint(signs) for signs in _signs(self.model.data_shape)]
        return Suppression(
            self.form.covariances(probes).mean_slope, self._assess(self.form).mean_slope
        )

    def _form(self, regularisation: Regularisation) -> DenseForm | IterativeForm:
        if self._matrices is not None:
            return DenseForm(self.model, regularisation, *self._matrices)
        assert isinstance(regularisation, AddedNoise)
        fraction = regularisation.fraction
        noise = scaled_noise(self.model.noise, fraction)
        quieter = self._wiener_for(noise=noise, mask=self.model.observed)
        return IterativeForm(self.model, fraction, quieter)

    def _assess(self, form: DenseForm | IterativeForm) -> Covariances:
        """Probes of the map where it is observed, or of all of it if the data are no map."""
        shape = self.model.padding.inner.shape
        where = self.model.observed if self.model.data_shape == shape else 1.0
        return form.covariances([self._probe(where * signs) for signs in _signs(shape)])

    def _probe(self, weights: Array) -> Array:
        return self.model.prior.transform.to_modes(self.model.padding.embed(weights))


@dataclass(frozen=True)
class UMVFit(PublicObject):
    """The UMV reconstruction of one map."""

    filter: UMVFilter = field(repr=False)
    data: Array = field(repr=False)
    #: The estimate: free of the beam, and interpolated under the mask.
    map: Array = field(repr=False)
    convergence: Convergence

    @cached_property
    def goodness(self) -> GoodnessOfFit:
        """How well spectrum and noise describe the data. It costs one Wiener solve."""
        form, wiener = self.filter.form, self.filter.wiener
        if isinstance(form, DenseForm):
            return form.inverse.goodness(self.data[wiener.model.observed])
        return GoodnessOfFit(wiener.form.solve(self.data, wiener.solver).chi2, wiener.form.dof)

    def std(self, samples: int = 100, *, rng: np.random.Generator | None = None) -> Array:
        """The rms error of each pixel; see `UMVFilter.pixel_covariances`."""
        return self.filter.pixel_covariances(samples, rng=rng).std

    def noisy_sample(
        self, *, correlated: bool | None = None, rng: np.random.Generator | None = None
    ) -> Array:
        """The data, with their gaps filled by a constrained realisation of signal plus noise.

        That is t + H (d - t), for a random observation t without a mask. Masked pixels of
        independent noise get the median noise of the others.

        Parameters
        ----------
        correlated
            Let H be the estimator for O + N, not the filter's own. This is the default for
            correlated noise, which needs it. Only then is the variance exactly that of O + N.
        """
        rng, model, wiener = np.random.default_rng(rng), self.filter.model, self.filter.wiener
        noise = model.noise
        if isinstance(noise, PixelNoise):
            typical = np.median(noise.variance[model.observed])
            noise = PixelNoise(np.sqrt(np.where(model.observed, noise.variance, typical)))
        elif correlated is None:
            correlated = True

        def unmasked(modes: Array) -> Array:
            blurred = model.padding.crop(model.space.to_field(model.gain * modes))
            return model.response.forward(blurred) if model.response else blurred

        t = unmasked(model.prior.draw(rng)) + noise.sample(rng=rng)
        misfit = self.data - model.observed * t
        if correlated:
            y = model.observed * wiener.solver.solve(DataSpaceForm(model).system(misfit)).x
            t += unmasked(model.predict_adjoint(y)) + noise.forward(y)
        else:
            t += unmasked(self.filter.form.solve(misfit)[0])
        return np.where(model.observed, self.data, t)


def _signs(shape: tuple[int, ...]) -> Array:
    # A fixed stream, so that the same problem always gets the same regularisation.
    count = min(1 + _PROBE_VALUES // int(np.prod(shape)), 64)
    return np.random.default_rng(0).choice([-1.0, 1.0], (count, *shape))


@checked(beam=on_space)
def umv_filter(
    data: Array,
    grid: Grid,
    spectrum: Spectra,
    *,
    noise: Noise | Array | float,
    mask: Array | None = None,
    beam: Beam | None = None,
    response: Any = None,
    periodic: bool = True,
    regularisation: Regularisation | None = None,
    solver: str | LinearSolver | None = None,
    tolerance: float | None = None,
) -> UMVFit:
    """Reconstruct a field without suppressing it: the unbiased minimal variance (UMV) estimator.

    For d = R s + n the estimate is S R' (R S R')^-1 d (Zaroubi 2002). It is noisier than
    the Wiener filter.

    Parameters
    ----------
    data : array
        The map, of the grid's shape, or whatever `response` produces. NaN and UNSEEN
        pixels are masked.
    grid : Grid
        The pixels of the map.
    spectrum : function or table
        P(k) before the beam, in the unit of the map squared times a volume in the grid's unit
        of length. With spin 2, give a pair for E and B, or one spectrum for E alone.
    noise : float, array or Noise
        The standard deviation of each pixel, in the unit of the data; or a noise
        covariance.
    mask : array
        1 where there is data, of the shape of the pixels. Nothing under the mask has any
        effect.
    beam : float or function
        The FWHM of a Gaussian, in the grid's unit of length; or a function of k.
    response : Operator, matrix or LinearOperator
        What acts on the map after the beam.
    periodic : bool
        If false, a grid is padded so that opposite edges are independent.
    regularisation : AddedNoise, Truncation or SignalToNoiseCut
        `AddedNoise`, `Truncation` or `SignalToNoiseCut`. By default, the least added noise
        that leaves the map about as noisy as the signal. ``fit.filter.bias`` says what it
        costs.
    solver : str or solver
        Naming one makes even a small problem iterative. Truncation is always dense.
    tolerance : float
        The relative error that the solver may leave in the map; 1e-4 by default.

    Returns
    -------
    UMVFit
        `map`, of the grid's shape and in the unit of the data; `std(samples, rng=)`;
        `noisy_sample(rng=)`; `goodness`; and `filter.bias`, the suppression that is left.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((32, 32), size=100.0)
    >>> spectrum = rf.spectra.matern(amplitude=100.0, knee=0.2, index=-3)
    >>> truth = rf.mocks.gaussian_field(grid, spectrum, rng=rng)
    >>> data = truth + rng.normal(0, 0.3, grid.shape)
    >>> umv = rf.umv_filter(data, grid, spectrum, noise=0.3).map
    >>> bool(umv.std() > rf.wiener_filter(data, grid, spectrum, noise=0.3).map.std())
    True
    """
    data = np.ma.asarray(data, float)
    keep = observed_pixels(data, mask)
    fit = UMVFilter(
        grid,
        spectrum,
        noise=noise,
        mask=keep,
        beam=beam,
        response=response,
        periodic=periodic,
        regularisation=regularisation,
        solver=solver,
        tolerance=tolerance,
    ).fit(data)
    fit.goodness.warn_if_gross()
    return fit
