"""The Wiener filter: the posterior of a Gaussian field under linear data with Gaussian noise."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from refield.estimators.goodness import GoodnessOfFit
from refield.estimators.survey import MAP_TOLERANCE, survey_of_one
from refield.estimators.wiener.errors import FEWEST_DRAWS, ErrorMoments, StationaryErrors
from refield.estimators.wiener.fit import WienerFit
from refield.estimators.wiener.forms import (
    DataSpaceForm,
    SignalSpaceForm,
    WienerForm,
    WienerSolution,
)
from refield.estimators.wiener.joint import JointFilter
from refield.estimators.wiener.pixel_averages import PixelAverages
from refield.operators.linear_model import LinearModel
from refield.operators.noise import Noise
from refield.operators.pixels import observed_pixels
from refield.operators.preconditioners.choose import prefers_data_space
from refield.operators.responses import Beam
from refield.solvers.by_name import linear_solver
from refield.solvers.linear import LinearSolver
from refield.spaces.arguments import checked, on_space
from refield.spaces.space import Space, check_shape
from refield.spectra.evaluate import Spectra
from refield.support.arrays import Array, ArrayFunction
from refield.support.errors import InputError, suggest
from refield.support.objects import PublicObject
from refield.support.sampling import child_streams, root_mean_square

Form = Literal["auto", "signal", "data"]
_FORMS: dict[str, type[WienerForm]] = {"signal": SignalSpaceForm, "data": DataSpaceForm}
_CHECKED_PIXELS = 10_000


@checked(beam=on_space)
class WienerFilter(PublicObject):
    """The Wiener filter of one mask, noise and spectrum, prepared for many maps.

    ``fit(data)`` returns the `WienerFit` of a map. Missing pixels must be in the mask.

    Parameters
    ----------
    space : Grid, Sphere or PlateCarree
        The pixels of the field.
    spectrum : function or table
        The power spectrum before the beam: C_l in the unit of the map squared, or P(k) in
        that unit times a volume in the grid's unit of length. With spin 2, give a pair for E
        and B, or one spectrum for E alone. On the sphere, a monopole and dipole without power
        get a flat prior.
    noise : float, array or Noise
        The standard deviation of each pixel, in the unit of the data; or a noise
        covariance.
    mask : array
        1 where there is data, of the shape of the pixels. Nothing under the mask has any
        effect.
    beam : float or function
        The FWHM of a Gaussian, in the grid's unit or in radians; or a function of k or l.
    response : Operator, matrix or LinearOperator
        What acts on the map after the beam.
    periodic : bool
        If false, a grid is padded so that opposite edges are independent.
    pixel_window : bool
        If true, pixels are averages of the sky and not samples of it. The finer sky that they
        alias is then allowed for.
    noise_spectrum : function or table
        The power spectrum of stationary noise, such as 1/f, that comes on top of `noise`.
    templates : sequence of arrays
        Maps of contaminants, each of the shape of the data. Their amplitudes are marginalised.
    form : {"auto", "signal", "data"}
        Solve for the signal or for C^-1 d. ``auto`` takes the faster of those that apply.
    solver : str or solver
        A solver or its name; conjugate gradients by default.
    tolerance : float
        The relative error that the solver may leave in the map; 1e-4 by default.
    preconditioner : function
        An approximate inverse that replaces the automatic one.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((32, 32), size=100.0)
    >>> spectrum = rf.spectra.matern(amplitude=100.0, knee=0.2, index=-3)
    >>> truth = rf.mocks.gaussian_field(grid, spectrum, rng=rng)
    >>> data = truth + rng.normal(0, 0.3, grid.shape)
    >>> wiener = rf.WienerFilter(grid, spectrum, noise=0.3)
    >>> np.allclose(wiener.fit(-data).mean, -wiener.fit(data).mean)
    True
    """

    def __init__(
        self,
        space: Space,
        spectrum: Spectra,
        *,
        noise: Noise | Array | float,
        mask: Array | None = None,
        beam: Beam | None = None,
        response: Any = None,
        periodic: bool = True,
        pixel_window: bool = False,
        noise_spectrum: Spectra | None = None,
        templates: Sequence[Array] = (),
        form: Form = "auto",
        solver: str | LinearSolver | None = None,
        tolerance: float | None = None,
        preconditioner: ArrayFunction | None = None,
    ) -> None:
        if form not in ("auto", *_FORMS):
            raise InputError(f"Unknown form '{form}'. {suggest(form, ['auto', *_FORMS])}")
        self.solver = linear_solver(solver, tolerance=tolerance)
        self.averages: PixelAverages | None = None
        instrument: dict[str, Any] = {"noise": noise, "mask": mask, "beam": beam}
        survey = survey_of_one(
            space,
            spectrum,
            instrument | {"noise_spectrum": noise_spectrum, "templates": templates},
            plain=response is not None or preconditioner is not None or form == "signal",
            periodic=periodic,
            pixel_window=pixel_window,
            # A scalar's map is its own aliased sky too, so it hardly depends on that spectrum.
            tolerance=MAP_TOLERANCE if space.spin else math.inf,
        )
        self._joint = survey and JointFilter(survey, self.solver, shape=space.shape)
        self.model: Any
        self.form: WienerForm
        if self._joint:
            self.model, self.form = self._joint.model, self._joint.form
            return
        if pixel_window:
            self.averages = pixels = PixelAverages.of(space, spectrum, noise, mask, beam, response)
            space, spectrum, noise = pixels.sky.space, pixels.sky.spectrum, pixels.noise
        self.model = LinearModel(
            space, spectrum, noise=noise, mask=mask, beam=beam, response=response, periodic=periodic
        )
        if form == "auto":
            # A preconditioner of the user's is one for the signal, wherever that form exists.
            free_choice = preconditioner is None or not self.model.has_precision
            form = "data" if free_choice and prefers_data_space(self.model) else "signal"
        self.form = _FORMS[form](self.model, preconditioner)

    def _shown(self) -> dict[str, Any]:
        shown = {"space": self.model.padding.inner, "noise": self.model.noise}
        return shown | {"response": self.model.response, "solver": self.solver.name}

    def fit(self, data: Array) -> WienerFit:
        """Filter one map, and warn if it is grossly at odds with the model."""
        if self._joint:
            return self._joint.fit(data)
        data = self.model.checked(data)
        ratio, kept = self._variance_ratio(data), data if self.averages else None
        data = self.form.in_working_precision(data, self.solver)
        solution = self.form.solve(data, self.solver)
        goodness = GoodnessOfFit(solution.chi2, self.form.dof, ratio)
        if solution.convergence.converged:
            goodness.warn_if_gross()
        return WienerFit(self, solution.white_modes, solution.convergence, goodness, kept)

    def draw_error(self, rng: np.random.Generator) -> Array:
        """White modes distributed as truth minus estimate."""
        return self.form.draw_error(self.solver, rng)

    def estimate(self, solution: WienerSolution, data: Array) -> Array:
        """The map of a solution."""
        if self._joint:
            return self._joint.estimate(solution, data)
        model, pixels, x = self.model, self.averages, solution.white_modes
        mean = model.field(x)
        return mean + pixels.share(model) * (data - model.predict(x)) if pixels else mean

    def draw_map_error(self, rng: np.random.Generator) -> Array:
        """A map distributed as truth minus estimate."""
        if self._joint:
            return self._joint.draw_map_error(rng)
        return self._with_unresolved(self._change(self.draw_error(rng)), rng)

    def error_map(
        self, count: int, rng: np.random.Generator | None, kept: list[Array] | None = None
    ) -> Array:
        """Each pixel's standard deviation, from `count` draws, which are appended to `kept`."""
        model, pixels = self.model, self.averages
        if (
            self._joint
            or count < FEWEST_DRAWS
            or not (model.has_precision and model.weights is not None and model.weights.any())
        ):
            return root_mean_square(self.draw_map_error, count, rng, kept)
        share = float(np.median(pixels.share(model)[model.observed])) if pixels else 0.0
        control, moments = StationaryErrors(model, share), ErrorMoments()
        for child in child_streams(count, rng):
            truth, noise = model.prior.draw(child), model.draw_noise(child)
            found = self.form.solve(model.predict(truth) + noise, self.solver).white_modes
            error = self._change(truth - found)
            whole = self._with_unresolved(error, child)
            if kept is not None:
                kept.append(whole)
            moments.add(error, control.of(truth, noise, child))
        return np.sqrt(
            moments.variance(control.variance) + (pixels.variance(model) if pixels else 0)
        )

    def _with_unresolved(self, error: Array, rng: np.random.Generator) -> Array:
        if not (pixels := self.averages):
            return error
        return error + np.sqrt(pixels.variance(self.model)) * rng.standard_normal(error.shape)

    def covariance(self, weights: Array) -> Array:
        """The posterior covariance applied to a map."""
        if self._joint:
            return self._joint.covariance(weights)
        model = self.model
        check_shape(weights, model.padding.inner.shape, "weights")
        x = model.prior.transform.to_modes(model.padding.embed(np.asarray(weights, float)))
        if pixels := self.averages:
            x -= model.predict_adjoint(pixels.share(model) * weights)
        product = self._change(self.form.covariance(x, self.solver))
        return product + pixels.variance(model) * weights if pixels else product

    def _change(self, x: Array) -> Array:
        """What a change of the white modes does to the map."""
        model, pixels = self.model, self.averages
        return model.field(x) - pixels.share(model) * model.predict(x) if pixels else model.field(x)

    def _variance_ratio(self, data: Array) -> float:
        model = self.model
        if model.selection is None or self.form.dof < 100:
            return math.nan
        modes = model.prior.gradient(model.gain**2)
        modes.flat[0] = 0.0  # The variance is taken about the mean.
        # Only a gross gap matters, so some of the pixels will do.
        pixels = np.flatnonzero(model.observed)
        seen = np.unravel_index(pixels[:: 1 + pixels.size // _CHECKED_PIXELS], model.data_shape)
        response = np.mean(np.broadcast_to(model.selection, model.data_shape)[seen] ** 2)
        expected = response * model.space.pixel_variance(modes) + model.noise.variance[seen].mean()
        return float(self.form.free.remove(data)[seen].var() / (expected or math.nan))


@checked(beam=on_space)
def wiener_filter(
    data: Array,
    space: Space,
    spectrum: Spectra,
    *,
    noise: Noise | Array | float,
    mask: Array | None = None,
    beam: Beam | None = None,
    response: Any = None,
    periodic: bool = True,
    pixel_window: bool = False,
    noise_spectrum: Spectra | None = None,
    templates: Sequence[Array] = (),
    form: Form = "auto",
    solver: str | LinearSolver | None = None,
    tolerance: float | None = None,
) -> WienerFit:
    """The Wiener filter: the posterior of a Gaussian field, given noisy, masked data.

    For d = R s + n, the posterior mean is S R' (R S R' + N)^-1 d. It removes noise and
    beam, and inpaints the mask.

    Parameters
    ----------
    data : array
        The map, of the space's shape, or whatever `response` produces. NaN and UNSEEN
        pixels are masked.
    space : Grid, Sphere or PlateCarree
        The pixels of the field.
    spectrum : function or table
        The power spectrum before the beam: C_l in the unit of the map squared, or P(k) in
        that unit times a volume in the grid's unit of length. With spin 2, give a pair for E
        and B, or one spectrum for E alone. On the sphere, a monopole and dipole without power
        get a flat prior.
    noise : float, array or Noise
        The standard deviation of each pixel, in the unit of the data; or a noise
        covariance.
    mask : array
        1 where there is data, of the shape of the pixels. Nothing under the mask has any
        effect.
    beam : float or function
        The FWHM of a Gaussian, in the grid's unit or in radians; or a function of k or l.
    response : Operator, matrix or LinearOperator
        What acts on the map after the beam: an `Operator`, a matrix or a SciPy
        `LinearOperator`.
    periodic : bool
        If false, a grid is padded so that opposite edges are independent.
    pixel_window : bool
        If true, pixels are averages of the sky and not samples of it, as ``refield wiener``
        assumes for HEALPix. The finer sky that they alias is then allowed for, and a `Sphere`
        without an lmax may get one of 4 nside.
    noise_spectrum : function or table
        The power spectrum of stationary noise, such as 1/f, that comes on top of `noise`.
        With spin 2, one spectrum serves both E and B.
    templates : sequence of arrays
        Maps of contaminants, each of the shape of the data. Their amplitudes are marginalised.
    form : {"auto", "signal", "data"}
        Solve for the signal or for C^-1 d. ``auto`` takes the faster of those that apply.
    solver : str or solver
        A solver or its name; conjugate gradients by default.
    tolerance : float
        The relative error that the solver may leave in the map; 1e-4 by default.

    Returns
    -------
    WienerFit
        `mean` (or `map`), of the space's shape and in the unit of the data; `std(samples,
        rng=)`, the error of each pixel; `sample(rng=)`, a constrained realisation;
        `covariance(w)`; `goodness`, with `chi2` and `dof`; and the solver's `convergence`.

    Raises
    ------
    ConvergenceError
        If the solver does not reach the tolerance.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((32, 32), size=100.0)
    >>> spectrum = rf.spectra.matern(amplitude=100.0, knee=0.2, index=-3)
    >>> truth = rf.mocks.gaussian_field(grid, spectrum, rng=rng)
    >>> data = truth + rng.normal(0, 0.3, grid.shape)
    >>> fit = rf.wiener_filter(data, grid, spectrum, noise=0.3)
    >>> error = fit.std(20, rng=rng)
    >>> round(rf.validation.coverage(fit.mean, error, truth), 1)
    0.7
    """
    data = np.ma.asarray(data, float)
    if response is None:
        check_shape(data, space.shape, "data")
    return WienerFilter(
        space,
        spectrum,
        noise=noise,
        mask=observed_pixels(data, mask),
        beam=beam,
        response=response,
        periodic=periodic,
        pixel_window=pixel_window,
        noise_spectrum=noise_spectrum,
        templates=templates,
        form=form,
        solver=solver,
        tolerance=tolerance,
    ).fit(data)
