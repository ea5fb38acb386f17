"""The posterior of the Gaussian model: its mean, its samples and its covariance."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from refield.model.channel import ChannelResponse
from refield.model.data_model import DataModel
from refield.model.error_maps import FEWEST_DRAWS, ErrorMoments, StationaryErrors
from refield.model.forms import Form, WienerForm, form_of
from refield.model.goodness import GoodnessOfFit
from refield.solvers.linear import LinearSolver
from refield.solvers.result import Convergence
from refield.spaces.fields import Fields, Mixing, matrix_product, matrix_root
from refield.spaces.space import Space, Transform, check_shape
from refield.spectra.matrix import map_names
from refield.support.arrays import Array, ArrayFunction
from refield.support.objects import PublicObject
from refield.support.sampling import child_streams, root_mean_square

_CHECKED_PIXELS = 10_000


class Posterior(PublicObject):
    """The Wiener filter of a data model, prepared once for many sets of data.

    Its maps are the fields as the pixels hold them. With `stacked` they lie along a first axis,
    and are followed by E and B of each field of spin 2. `power` replaces the given spectra, and
    `noise_factors` multiply the variance of each component of the data.
    """

    def __init__(
        self,
        data_model: DataModel,
        solver: LinearSolver,
        *,
        power: Array | None = None,
        noise_factors: Array | None = None,
        stacked: bool = False,
        form: Form = "auto",
        preconditioner: ArrayFunction | None = None,
    ) -> None:
        fields, spectra = data_model.fields, data_model.spectra
        unit = np.eye(fields.components)
        wanted = [ChannelResponse(space.spin, unit[place]) for space, place in fields.parts]
        #: The name of each map.
        self.names = [each for item in spectra.fields.items() for each in map_names(*item)]
        for n in np.flatnonzero(spectra.odd) if stacked else ():
            wanted += [ChannelResponse(0, unit[[m]], potential=True) for m in (n - 1, n)]
            self.names += spectra.names[n - 1 : n + 1]
        has_potentials = len(self.names) > fields.components

        self.solver, self.pixel_sky = solver, data_model.sky.name
        self._checked = data_model.checked
        self.template_count = sum(len(each.templates) for each in data_model.channels)
        #: The unresolved sky and the noise spectra, in the channels and then in the maps.
        self._shared = data_model.shared_noise(wanted, noise_factors=noise_factors)
        self.model = data_model.model(
            power, shared=self._shared, noise_factors=noise_factors, balanced=has_potentials
        )
        self.form = form_of(self.model, form, preconditioner)
        self._to_maps: Transform = self.model.prior.transform
        if has_potentials:
            root = matrix_root((data_model.power if power is None else power) / fields.pixel_volume)
            potentials = matrix_product(data_model.sky.gain(wanted[len(fields.parts) :]), root)
            matrix = np.concatenate([self.model.prior.root, potentials])
            self._to_maps = Mixing(Fields(fields, [each.spin for each in wanted]), matrix)
        self._padded_shape = (len(self.names), *fields.pixel_shape)
        if not has_potentials:
            self._padded_shape = fields.shape
        leading = (len(self.names),) if stacked else fields.component_axis
        self.shape = (*leading, *self.model.padding.inner.pixel_shape)
        self._fit_class = JointFit if stacked else WienerFit

    def _shown(self) -> dict[str, Any]:
        shown = {"space": self.model.padding.inner, "noise": self.model.noise}
        return shown | {"response": self.model.response, "solver": self.solver.name}

    def fit(self, data: Array | Sequence[Array]) -> "WienerFit":
        """Filter one set of data, and warn if it is grossly at odds with the model."""
        values = self._checked(data)
        ratio, kept = self._variance_ratio(values), values if self.model.templates else None
        values = self.form.in_working_precision(values, self.solver)
        solution = self.form.solve(values, self.solver)
        goodness = GoodnessOfFit(solution.chi2, self.form.dof, ratio)
        if solution.convergence.converged:
            goodness.warn_if_gross()
        weighted = None if self._shared.is_zero and kept is None else solution.weighted
        found = solution.white_modes, solution.convergence, goodness
        return self._fit_class(self, *found, kept, weighted)

    def maps(self, x: Array, weighted: Array | None = None) -> Array:
        """The maps of white modes, with what C^-1 d says of the sky beyond the modes."""
        maps = self._to_maps.to_field(x).astype(float, copy=False)
        if weighted is not None and not self._shared.is_zero:
            data = self._by_map(self.model.padding.embed(weighted))
            self._shared.add_cross(data, self._by_map(maps))
        return self._returned(maps)

    def solve(self, data: Array) -> Array:
        """The posterior mean maps of data that are 0 where masked."""
        solution = self.form.solve(data, self.solver)
        return self.maps(solution.white_modes, solution.weighted)

    def draw_error(self, rng: np.random.Generator) -> Array:
        """White modes distributed as truth minus estimate."""
        return self.form.draw_error(self.solver, rng)

    def draw_map_error(self, rng: np.random.Generator) -> Array:
        """Maps distributed as truth minus estimate (Hoffman and Ribak 1991)."""
        if self._shared.is_zero:
            return self.maps(self.draw_error(rng))
        maps, signal, noise = self.draw_sky(rng)
        return maps - self.solve(signal + noise)

    def draw_sky(self, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Maps from the prior; what their modes add to the data; and all else in the data."""
        model, modes = self.model, self.model.prior.draw(rng)
        in_data, in_maps = self._split(self._shared.sample(rng))
        noise = in_data + model.instrument_noise.sample(rng=rng)
        return self.maps(modes) + in_maps, model.predict(modes), model.observed * noise

    def error_map(
        self,
        count: int,
        rng: np.random.Generator | None,
        kept: list[Array] | None = None,
        through: ArrayFunction | None = None,
    ) -> Array:
        """Each pixel's standard deviation, from `count` draws, which are appended to `kept`.

        With `through`, it is that of this linear function of the maps.
        """
        if through is not None:
            return root_mean_square(lambda x: through(self.draw_map_error(x)), count, rng, kept)
        model = self.model
        has_control = (
            model.is_simple and model.space.is_even and len(self.names) == len(model.matrix)
        )
        if not (has_control and count >= FEWEST_DRAWS and model.has_precision):
            return root_mean_square(self.draw_map_error, count, rng, kept)
        if model.weights is None or not model.weights.any() or self._shared.sources:
            return root_mean_square(self.draw_map_error, count, rng, kept)

        # Given the modes, the unresolved sky takes a share of the misfit and keeps some variance.
        white, share, unresolved = self._shared.white, np.zeros(()), np.zeros(())
        if white.any():
            covariance = white[len(model.matrix), 0]
            share = covariance * model.weigh(np.ones(model.data_shape))
            unresolved = (white[-1, -1] - share * covariance).clip(0)
        typical_share = float(np.median(share[model.observed])) if white.any() else 0.0
        control, moments = StationaryErrors(model, typical_share), ErrorMoments()
        for child in child_streams(count, rng):
            truth, noise = model.prior.draw(child), model.draw_noise(child)
            missed = truth - self.form.solve(model.predict(truth) + noise, self.solver).white_modes
            error = whole = model.field(missed)
            if white.any():
                error = error - share * model.predict(missed)
                whole = error + np.sqrt(unresolved) * child.standard_normal(error.shape)
            if kept is not None:
                kept.append(whole.reshape(self.shape))
            moments.add(error, control.of(truth, noise, child))
        return np.sqrt(moments.variance(control.variance) + unresolved).reshape(self.shape)

    def covariance(self, weights: Array) -> Array:
        """The posterior covariance applied to maps."""
        check_shape(weights, self.shape, "weights")
        model = self.model
        weights = model.padding.embed(np.asarray(weights, float)).reshape(self._padded_shape)
        x = self._to_maps.to_modes(weights)
        if self._shared.is_zero:
            return self.maps(self.form.covariance(x, self.solver))
        if model.has_curvature:
            # N is known whole, so the modes' own covariance can be taken without cancellation.
            in_data, in_maps = self._shared_with(np.zeros(model.data_shape), weights)
            leaked = model.weigh(in_data)
            modes = self.form.covariance(x - model.predict_adjoint(leaked), self.solver)
            return in_maps + self.maps(modes, -leaked - model.weigh(model.predict(modes)))
        # Data that cancel the weights' response to the modes with a flat prior.
        dual = self.form.free.dual(x)
        x = model.prior.gradient(x - model.predict_adjoint(dual))
        in_data, in_maps = self._shared_with(-dual, weights)
        data = model.predict(x) + model.observed * (in_data - model.instrument_noise.forward(dual))
        return self.maps(x) + in_maps - self.solve(data)

    def _shared_with(self, data: Array, weights: Array) -> tuple[Array, Array]:
        both = [self._by_map(self.model.padding.embed(data)), self._by_map(weights)]
        return self._split(self._shared.apply(np.concatenate(both)))

    def _split(self, shared: Array) -> tuple[Array, Array]:
        """Shared noise, as its part in the data and its part in the maps."""
        in_data, in_maps = np.split(shared, [len(self.model.matrix)])
        in_data = self.model.padding.crop(in_data).reshape(self.model.data_shape)
        return in_data, self._returned(in_maps)

    def _by_map(self, padded: Array) -> Array:
        return padded.reshape(-1, *self.model.space.pixel_shape)

    def _returned(self, maps: Array) -> Array:
        return self.model.padding.crop(maps).reshape(self.shape)

    def _variance_ratio(self, data: Array) -> float:
        """The variance of the data over the model's; NaN where that is not simple to tell."""
        model = self.model
        if not model.is_simple or model.selection is None or self.form.dof < 100:
            return math.nan
        modes = model.prior.gradient(model.gain**2)
        modes.flat[0] = 0.0  # The variance is taken about the mean.
        # Only a gross gap matters, so some of the pixels will do.
        pixels = np.flatnonzero(model.observed)
        chosen = np.unravel_index(pixels[:: 1 + pixels.size // _CHECKED_PIXELS], model.data_shape)
        response = np.mean(np.broadcast_to(model.selection, model.data_shape)[chosen] ** 2)
        expected = (
            response * model.space.pixel_variance(modes) + model.noise.variance[chosen].mean()
        )
        return float(self.form.free.remove(data)[chosen].var() / (expected or math.nan))


@dataclass(frozen=True)
class WienerFit(PublicObject):
    """The Gaussian posterior of a field, as `wiener_filter` returns it.

    Its methods `std`, `sample`, `samples` and `covariance` cost further solves.

    Attributes
    ----------
    mean, map : array
        The Wiener-filtered map, in the unit of the data: free of the beam, and inpainted
        under the mask.
    template_amplitudes : array (templates,)
        The best amplitude of each template.
    goodness : object
        The `chi2` and `dof` of the data under the model.
    convergence : Convergence
        The solver's report.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((32, 32), size=100.0)
    >>> spectrum = rf.spectra.matern(amplitude=100.0, knee=0.2, index=-3)
    >>> truth = rf.mocks.gaussian_field(grid, spectrum, rng=rng)
    >>> data = truth + rng.normal(0, 0.3, grid.shape)
    >>> rf.wiener_filter(data, grid, spectrum, noise=0.3).samples(3, rng=rng).shape
    (3, 32, 32)
    """

    filter: Posterior = field(repr=False)
    #: The posterior mean as white modes of `filter.model.prior`.
    white_modes: Array = field(repr=False)
    convergence: Convergence
    goodness: GoodnessOfFit
    #: The data and C^-1 d, where templates or the unresolved sky are estimated from the misfit.
    _data: Array | None = field(default=None, repr=False)
    _weighted: Array | None = field(default=None, repr=False)

    @property
    def space(self) -> Space:
        """The space of the modes that were fitted, with any padding."""
        return self.filter.model.prior.space.base

    @property
    def weighted(self) -> Array | None:
        """C^-1 d, where the white modes do not give it."""
        return self._weighted

    @property
    def form(self) -> WienerForm:
        """The linear system that was solved."""
        return self.filter.form

    @property
    def pixel_sky(self) -> str:
        """What the pixels were taken to hold of the sky."""
        return self.filter.pixel_sky

    @cached_property
    def mean(self) -> Array:
        """The Wiener-filtered map: free of the beam, and filled in under the mask."""
        return self.filter.maps(self.white_modes, self._weighted)

    @property
    def map(self) -> Array:
        """`mean`, by the name that every estimator of a plain map gives its estimate."""
        return self.mean

    @cached_property
    def template_amplitudes(self) -> Array:
        """The best amplitude of each template, in their order."""
        model, free = self.filter.model, self.filter.form.free
        if self._data is None or self._weighted is None:
            return np.empty(0)
        misfit = self._data - model.data_covariance(self._weighted)
        return free.coefficients(misfit)[-len(model.templates) :][: self.filter.template_count]

    def sample(self, *, rng: np.random.Generator | None = None) -> Array:
        """One constrained realisation. It costs one solve."""
        return self.mean + self.filter.draw_map_error(np.random.default_rng(rng))

    def samples(self, count: int, *, rng: np.random.Generator | None = None) -> Array:
        """Constrained realisations along a new first axis. Each has its own child seed."""
        return np.stack([self.sample(rng=child) for child in child_streams(count, rng)])

    def std(self, samples: int = 100, *, rng: np.random.Generator | None = None) -> Array:
        """The posterior standard deviation of each pixel, from `samples` constrained realisations.

        Its relative precision is 1 / sqrt(2 samples) at a mask's edge. For one map with
        independent noise in each pixel it is far better elsewhere. Each sample costs one solve.
        """
        return self.filter.error_map(samples, rng)

    def covariance(self, weights: Array) -> Array:
        """The posterior covariance applied to a map w; the variance of sum(w s) is w . result."""
        return self.filter.covariance(weights)


class JointFit(WienerFit):
    """The posterior of several maps, which lie along a first axis in the order of `names`.

    ``fit["E"]`` is the mean of one.
    """

    @property
    def names(self) -> list[str]:
        """For I, Q and U: T, Q, U, E and B. Another field of spin 2 has its name before each."""
        return self.filter.names

    def __getitem__(self, name: str) -> Array:
        return dict(zip(self.names, self.mean, strict=True))[name]
