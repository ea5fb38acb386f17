"""The covariance of band powers from mocks: lognormal ones that are drawn here, or a user's own."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from refield.estimators.bandpowers.fiducials import Fiducial, Fiducials
from refield.estimators.bandpowers.result import BandPowers, hartlap_factor
from refield.mocks.correlated import lognormal_modes, power_of_logarithms
from refield.model.data_model import DataModel
from refield.spaces.fields import matrix_diagonal
from refield.spaces.grid import Grid
from refield.spaces.sphere import SphericalSpace, resolving_sphere
from refield.support.arrays import Array, divide_or_zero
from refield.support.errors import InputError, warn
from refield.support.progress import track

# With fewer mocks than bands plus this, the inverse of their covariance has no finite variance.
_SPARE_MOCKS = 5
# Mocks are unlike the data if they differ by this factor in signal plus noise, or in their errors.
_UNLIKE = 1.5
# The search for shifts takes so many steps, each with so many mocks.
_STEPS, _PILOTS = 5, 12
# It covers these ratios of a field's rms to its shift, from as good as Gaussian to a dense web.
_LEAST_CONTRAST, _FIRST_CONTRAST, _MOST_CONTRAST = 0.02, 0.5, 4.0
# A usual shift is ruled out if its mocks miss the data's skewness by this many of their scatters.
_SIGMAS = 2.5
# The cell of k = 0 is sampled at so many points along each axis.
_CELL_PARTS = 8
_FEWER = "--method pseudo or fixed-filter needs no solve for each mock."


class Mocks(Protocol):
    """A source of maps like the data."""

    @property
    def count(self) -> int:
        """The number of mocks."""

    def maps(self, fiducials: Fiducials, fiducial: Fiducial, data: Array) -> Iterator[Array]:
        """Each mock, in the form of `data`, which `DataModel.checked` has made."""


@dataclass(frozen=True)
class GivenMocks:
    """A user's mocks. `read` gives the data of each channel, for the number of a mock."""

    count: int
    read: Callable[[int], Sequence[Array]]

    def maps(self, fiducials: Fiducials, fiducial: Fiducial, data: Array) -> Iterator[Array]:
        for number in track(range(self.count), "mocks", faster=_FEWER):
            values = self.read(number)
            try:
                yield fiducials.data_model.checked(values)
            except InputError as error:
                raise InputError(f"Mock {number + 1} of {self.count}: {error}") from None


@dataclass
class LognormalMocks:
    """Lognormal fields of the fiducial spectra, seen through the data's beams, masks and noise.

    Of a field of spin 2, E is lognormal. A field that is not among the `shifts` gets its `usual`
    one, unless the data's skewness rules that out; or else the one at which mocks are as skewed as
    the data. `shifts` then holds those too.
    """

    count: int
    rng: np.random.Generator
    shifts: dict[str, float] = field(default_factory=dict)
    usual: dict[str, float] = field(default_factory=dict)

    def maps(self, fiducials: Fiducials, fiducial: Fiducial, data: Array) -> Iterator[Array]:
        sky = _LognormalSky(fiducials, fiducial)
        seed = int(self.rng.integers(2**63))
        self.shifts = sky.matching_shifts(data, self.shifts, self.usual, seed)
        draw = sky.drawing(self.shifts)
        return map(draw, track(self.rng.spawn(self.count), "mocks", faster=_FEWER))


class _LognormalSky:
    """Draws the data of all channels at one fiducial, for any shifts."""

    def __init__(self, fiducials: Fiducials, fiducial: Fiducial) -> None:
        data_model = fiducials.data_model
        self._model, self._first = fiducials.instrument(fiducial), data_model.spectra.first
        self._space = self._fine = space = data_model.fields.base.with_spin(0)
        self._power = space.condense(fiducials.power(fiducial))
        if isinstance(space, Grid) and space.pixel_shape != data_model.padding.inner.pixel_shape:
            self._power[space.origin] = _power_of_longer_waves(data_model, space, self._power)
        if isinstance(space, SphericalSpace):
            # The exponential is taken on a whole sphere, whose pixels resolve every mode.
            self._fine = resolving_sphere(space.lmax)

    def drawing(self, shifts: Mapping[str, float]) -> Callable[[np.random.Generator], Array]:
        """A function that draws one mock."""
        model, fine, depths = self._model, self._fine, np.full(len(self._power), np.inf)
        depths[[self._first[name] for name in shifts]] = list(shifts.values())
        power = power_of_logarithms(self._power, depths, fine)
        scale = math.sqrt(fine.pixel_volume / self._space.pixel_volume)

        def draw(rng: np.random.Generator) -> Array:
            modes = scale * lognormal_modes(fine, power, depths, rng)
            signal = model.predict(modes.reshape(model.prior.space.mode_shape))
            return signal + model.draw_noise(rng)

        return draw

    def matching_shifts(
        self, data: Array, given: dict[str, float], usual: dict[str, float], seed: int
    ) -> dict[str, float]:
        """The `given` shifts, and for each other field one that suits the data's skewness."""
        names = [name for name in self._first if name not in given]
        if not names:
            return given
        components, space = [self._first[name] for name in names], self._space
        autos = space.expand(matrix_diagonal(self._power)[components]) / space.pixel_volume
        rms = np.sqrt([space.pixel_variance(each) for each in autos])
        # The skewness of a small or noisy map says little, and the usual shift is then better.
        kept = np.array([name in usual for name in names])
        contrast = np.where(kept, rms / [usual.get(name, 1.0) for name in names], _FIRST_CONTRAST)
        skewness_of = self._skewness(components)
        wanted = skewness_of(data)
        for _ in range(_STEPS):
            draw = self.drawing(given | dict(zip(names, rms / contrast, strict=True)))
            # The same random numbers at each step make the skewness a smooth function.
            pilots = np.random.default_rng(seed).spawn(_PILOTS)
            skews = np.array([skewness_of(draw(each)) for each in pilots])
            found = skews.mean(axis=0)
            kept &= np.abs(wanted - found) < _SIGMAS * skews.std(axis=0, ddof=1)
            if kept.all():
                break
            # A lognormal's skewness is 3 c + c^3 at the contrast c, and this is Newton's step.
            slope = (3 + 3 * contrast**2) / (3 + contrast**2)
            ratio = np.where(found > 0, divide_or_zero(wanted, found), 1.0).clip(0.2, 3)
            better = np.clip(contrast * ratio ** (1 / slope), _LEAST_CONTRAST, _MOST_CONTRAST)
            contrast = np.where(kept, contrast, better)
        shifts = given | dict(zip(names, (rms / contrast).tolist(), strict=True))
        return {name: shifts[name] for name in self._first}

    def _skewness(self, components: list[int]) -> Callable[[Array], Array]:
        """A function that gives the skewness of a roughly Wiener-filtered map of each component."""
        model, space = self._model, self._space
        gains = space.condense(model.matrix)[:, components] ** 2
        signal = np.einsum("rc...,c...->rc...", gains, matrix_diagonal(self._power)[components])
        noise = model.typical_white.diagonal() * space.pixel_volume
        ratios = divide_or_zero(signal.T, noise + 1e-6 * signal.max()).T.sum(axis=0)
        # The mean and the dipole of real data are seldom the field's.
        filters = space.expand(ratios / (1 + ratios)) * (
            space.wavenumbers > 1.5 * space.fundamental
        )
        observed = model.space.by_component(model.padding.embed(1.0 * model.observed)) > 0
        regions = [
            observed[gains[:, n].reshape(len(gains), -1).any(axis=1)].any(axis=0)
            for n in range(len(components))
        ]

        def skewness(data: Array) -> Array:
            modes = model.predict_adjoint(self._without_means(data)).reshape(-1, *space.mode_shape)
            found = []
            for filtered, region in zip(modes[components] * filters, regions, strict=True):
                values = space.to_field(filtered)[region]
                found.append(np.mean((values - values.mean()) ** 3) / values.std() ** 3)
            return np.array(found)

        return skewness

    def _without_means(self, data: Array) -> Array:
        """A mean would print the mask on the filtered map."""
        observed = self._model.observed.reshape(self._model.space.components, -1)
        maps = data.reshape(observed.shape)
        means = maps.sum(axis=1, keepdims=True) / observed.sum(axis=1, keepdims=True)
        return (maps - means * observed).reshape(data.shape)


def _power_of_longer_waves(data_model: DataModel, grid: Grid, fiducial: Array) -> Array:
    """The matrix for k = 0 on a grid that is cut from a wider field: its mean over that cell of k.

    Those waves raise or lower the whole patch, and with it all the power of a lognormal field.
    This super-sample variance is most of the amplitude's on a patch of a few degrees.
    """
    if not all(callable(each) or np.ndim(each) == 0 for each in data_model.spectra.autos):
        return fiducial[grid.origin]  # An array over the modes says nothing of other waves.
    offsets = (np.arange(_CELL_PARTS) + 0.5) / _CELL_PARTS - 0.5
    k = np.linalg.norm(np.meshgrid(*(2 * np.pi / side * offsets for side in grid.size)), axis=0)
    variances = [
        np.array([grid.pixel_variance(each) for each in matrix_diagonal(power)])
        for power in (fiducial, data_model.power)
    ]
    scale = np.sqrt(divide_or_zero(*variances))
    return data_model.spectra.at(k.ravel()).mean(axis=-1) * np.outer(scale, scale)


def require_enough(mocks: int, size: int) -> None:
    """Refuse too few mocks for the covariance of so many band powers."""
    if mocks < size + _SPARE_MOCKS:
        raise InputError(
            f"The covariance of {size} band powers needs at least {size + _SPARE_MOCKS} mocks, "
            f"and better ten times as many, but there are {mocks}. Give more, or fewer bands."
        )


def with_covariance_of(result: BandPowers, powers: Array) -> BandPowers:
    """The result with the covariance of these band powers, whose first axis is the mocks'."""
    basis, count = result.basis, len(powers)
    assert basis is not None
    sample = np.atleast_2d(np.cov((powers / result.reference).reshape(count, -1).T))
    gaussian = (result.covariance - result.monte_carlo_covariance).diagonal()
    scale = np.sqrt(np.outer(gaussian, gaussian))
    if np.linalg.matrix_rank(sample / scale, hermitian=True) < len(sample):
        raise InputError("The covariance of the mocks is singular. Are some of them the same map?")
    signal, autos = powers.mean(axis=0).reshape(basis.signal.shape), len(basis.noise)
    totals = np.median(
        (signal[:autos] + basis.noise) / (basis.signal[:autos] + basis.noise), axis=1
    )
    for name, total in zip(basis.names, totals, strict=True):
        if not 1 / _UNLIKE < total < _UNLIKE:
            warn(
                f"The mocks have {total:.2g} times the fiducial's signal plus noise in {name}, so "
                "their errors are not the data's. They need its unit, beam, noise and signs."
            )
            break
    else:
        if (errors := np.sqrt(np.median(sample.diagonal() / gaussian))) < 1 / _UNLIKE:
            warn(
                f"The mocks scatter only {errors:.2g} times as much as Gaussian maps would. Each "
                "needs a sky and noise of its own."
            )
    covariance = hartlap_factor(count, len(sample)) * sample + result.monte_carlo_covariance
    return replace(result, covariance=covariance, basis=replace(basis, signal=signal), mocks=count)
