"""The pseudo-C_l estimator, MASTER (Hivon et al. 2002). It needs no solves."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from refield.estimators.bandpowers.probes import Probes
from refield.estimators.bandpowers.problem import BandProblem, BiasAndFisher, Measure, Method
from refield.spaces.arguments import checked
from refield.spaces.coupling import Coupling, coupling_of
from refield.spaces.sphere import AveragingSphere
from refield.support.arrays import Array, divide_or_zero
from refield.support.errors import InputError
from refield.support.progress import track

_MOCKS = 400
_REPEATS, _MODES_A_REPEAT, _MOST_PARTS = 8, 500, 16
# The analytic covariance holds for bands of this many observed modes, and up to this share of power
# from other multipoles.
_FEWEST_MODES, _MOST_LEAKAGE = 40, 0.15
# A spectrum that spans this ratio is apodised, over the widest of these pixels that keeps this
# share of the modes.
_STEEP, _WIDTHS, _KEPT = 100.0, (2.0, 1.0, 0.5), 0.7
# Removing the monopole and dipole is allowed for in bands that it moves by this share of an error.
_NOTABLE = 0.01


@checked(apodisation="pix")
@dataclass(frozen=True, kw_only=True)
class PseudoSpectrum(Method):
    """The pseudo-C_l (MASTER) method of `band_powers`, which needs no solves.

    It takes the power of the weighted, apodised map, and undoes the coupling between bands.
    Pixels are weighted by the inverse of their variance, signal included, and modes within
    a band by signal over (signal + noise)^2. The coupling and the bias are analytic.

    Parameters
    ----------
    realisations : int
        The number of mocks for the covariance, which is then good to sqrt(2 /
        `realisations`). By default it is analytic, unless a band has few modes or much
        leakage, and 400 are drawn.
    apodisation : float
        The width, as a Gaussian's sigma in pixels, over which the weights fall to 0 at the
        mask. By default up to 2 for a steep spectrum, and else 0.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((32, 32), size=100.0)
    >>> spectrum = rf.spectra.matern(amplitude=100.0, knee=0.2, index=-3)
    >>> truth = rf.mocks.gaussian_field(grid, spectrum, rng=rng)
    >>> data = truth + rng.normal(0, 0.3, grid.shape)
    >>> method, bands = rf.PseudoSpectrum(apodisation=1.0), rf.Bands([0.1, 0.5, 1.0])
    >>> rf.band_powers(
    ...     data, grid, spectrum, bands, noise=0.3, method=method, rng=rng
    ... ).solves
    0
    """

    name = "pseudo"
    joint = False

    realisations: int | None = None
    apodisation: float | None = None

    def __post_init__(self) -> None:
        few = self.realisations is not None and self.realisations < 2
        if few or not (self.apodisation or 0) >= 0:
            raise InputError(
                "A pseudo-spectrum needs 2 or more mocks, and no negative apodisation."
            )

    def calibrate(self, problem: BandProblem, rng: np.random.Generator) -> BiasAndFisher:
        weighted, space = _Weighted(problem, self.apodisation), problem.layout.space
        base = space.base.with_spin(space.spin)
        # The shapes of true pixels turn E into B, which no spectrum describes.
        coupling = None if isinstance(base, AveragingSphere) and space.spin else coupling_of(base)
        if coupling is None:
            return weighted.by_simulation(self.realisations or _MOCKS, rng)
        analytic = _Analytic(weighted, coupling)
        if self.realisations is None and analytic.knows_its_scatter:
            return analytic.calibration
        scatter = weighted.mocks(self.realisations or _MOCKS, rng)[1]
        return replace(analytic.calibration, scatter=scatter)


class _Weighted:
    """The weights of pixels and modes, and the statistics that they define."""

    def __init__(self, problem: BandProblem, apodisation: float | None) -> None:
        self.problem, model, space = problem, problem.model, problem.layout.space
        signal, white = problem.stationary_parts
        shape = space.components, *model.padding.inner.pixel_shape
        kept = np.asarray(model.observed.reshape(shape).all(axis=0))
        weights = kept / (space.pixel_variance(signal) + white.reshape(shape).mean(axis=0))
        if apodisation is None:
            total = (signal + problem.noise_variance)[problem.layout.index >= 0]
            widths = _WIDTHS * bool(total.max() > _STEEP * total.min())
            tapers = (weights * self._taper(kept, width) for width in widths)
            enough = _KEPT * _effective_share(weights)
            weights = next((each for each in tapers if _effective_share(each) > enough), weights)
        elif apodisation:
            weights = weights * self._taper(kept, apodisation)
        if not weights.any():
            raise InputError("The apodisation leaves no pixel with any weight. Make it narrower.")
        self.weights = weights / weights[kept].mean()
        self.gain = divide_or_zero(problem.gain, problem.gain**2 + problem.noise_variance)
        self.transform = space.transform(self.gain)

    def modes(self, data: Array) -> Array:
        """The weighted modes of the weighted data."""
        return self.transform.to_modes(self.problem.model.padding.embed(self.weights * data))

    def back(self, modes: Array) -> Array:
        """The adjoint of `modes`."""
        return self.weights * self.problem.model.padding.crop(self.transform.to_field(modes))

    def power(self, data: Array) -> Array:
        """The statistics E_a."""
        return self.problem.power(self.modes(self.problem.form.free.remove(data)))

    def measure(self, data: Array) -> Measure:
        return self.power(data), None, None

    def mocks(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """The mean and the covariance of the statistics."""
        streams = track(rng.spawn(count), "mocks")
        powers = np.array([self.power(self.problem.simulate(each)[1]) for each in streams])
        return powers.mean(axis=0), np.atleast_2d(np.cov(powers.T))

    def by_simulation(self, count: int, rng: np.random.Generator) -> BiasAndFisher:
        """A calibration whose coupling comes from probes, and all else from mocks."""
        bias, scatter = self.mocks(count, rng)
        responses = np.array([self._response(child) for child in rng.spawn(_REPEATS)])
        couplings = responses @ self.problem.layout.membership.T
        error = couplings.std(axis=0, ddof=1) / np.sqrt(_REPEATS)
        means = couplings.mean(axis=0), responses.mean(axis=0)
        return BiasAndFisher(bias, *means, scatter, scatter / count, error, self.measure)

    def _response(self, rng: np.random.Generator) -> Array:
        problem, layout = self.problem, self.problem.layout
        probes, response = Probes(layout.space, rng), np.zeros(layout.membership.shape)
        share = problem.observed_share
        for band, modes in enumerate(layout.counts * share):
            parts = min(int(np.ceil(_MODES_A_REPEAT / modes)), _MOST_PARTS)
            for probe in probes.parts(layout.index == band, parts):
                image = problem.predict_adjoint(problem.form.free.remove(self.back(probe)))
                response[band] += layout.half_products(image, image)
        return response

    def _taper(self, kept: Array, width: float) -> Array:
        padding, scalar = self.problem.model.padding, self.problem.layout.space.with_spin(0)
        pixel = scalar.pixel_side
        beam = scalar.gaussian_beam(2.3548 * width * pixel)
        # The masked pixels are smoothed, so that round-off leaves a whole sky as it is.
        outside = 1 - padding.embed(kept.astype(float))
        smooth = scalar.transform(beam).convolve if width > 1 else None
        near = smooth(outside) if smooth else scalar.smooth(outside, sigma=width * pixel)
        return np.clip(1 - 2 * padding.crop(near), 0, 1) ** 2


class _Analytic:
    """Bias and coupling in closed form; the covariance as in Garcia-Garcia et al. (2019)."""

    def __init__(self, weighted: _Weighted, coupling: Coupling) -> None:
        self._weighted, self._coupling = weighted, coupling
        problem = weighted.problem
        self._layout = layout = problem.layout
        self._signal, white = problem.stationary_parts
        embed, shape = problem.model.padding.embed, (-1, *weighted.weights.shape)
        self._weights = embed(weighted.weights)
        self._noise = embed(weighted.weights**2 * white.reshape(shape).mean(axis=0))
        modes = coupling.modes(self._weights, exact=True)
        self._correlation = coupling.correlation(modes, modes)
        self._coupled = self._expanded(
            coupling.spread(self._condensed(self._signal)[None], self._correlation)[0]
        )
        self._bias = self._sums(self._coupled + self._noise.mean())
        self._effective_modes = layout.counts * _effective_share(self._weights)

    @cached_property
    def knows_its_scatter(self) -> bool:
        """Whether the spectrum is smooth across the coupling's width, as the formula takes it."""
        own = self._signal * np.mean(self._weights**2)
        leakage = self._sums(np.abs(self._coupled - own)) / self._bias
        easy = (leakage < _MOST_LEAKAGE) & (self._effective_modes > _FEWEST_MODES)
        return bool(np.all(easy | self._layout.is_guard))

    @cached_property
    def calibration(self) -> BiasAndFisher:
        layout, bias = self._layout, self._bias.copy()
        response = self._rows(1.0, self._weighted.problem.gain**2, self._correlation)
        self._remove_templates(bias, response)
        fisher = response @ layout.membership.T
        zero = 0 * fisher
        return BiasAndFisher(
            bias, fisher, response, self._scatter(), zero, zero, self._weighted.measure
        )

    def _scatter(self) -> Array:
        coupling, layout = self._coupling, self._layout
        squares, noise = (coupling.modes(x, exact=False) for x in (self._weights**2, self._noise))
        signal, gain = self._coupled / np.mean(self._weights**2), self._weighted.gain**2
        # Aliasing can take power away, which then counts as less noise.
        root = np.sqrt(signal.clip(0))
        terms = ((squares, squares, signal, 1), (squares, noise, root, 2), (noise, noise, 1.0, 1))
        rows = sum(
            times * self._rows(factor, factor * gain, coupling.correlation(first, second))
            for first, second, factor, times in terms
        )
        scatter = rows @ layout.membership.T
        lack = self._bias / self._sums(
            signal.clip(0) * np.mean(self._weights**2) + self._noise.mean()
        )
        return (scatter + scatter.T) / 2 * np.outer(lack, lack)

    def _rows(self, before: Array | float, after: Array, correlation: Array) -> Array:
        """[band, shell]: half the sum of `after`, times what the band's `before` spreads there."""
        layout = self._layout
        index, weight = (
            self._condensed(layout.index),
            self._condensed(before * self._weighted.gain**2),
        )
        counts, rows = self._condensed(after), []
        counts = counts * layout.space.condensed_counts
        size = max(2**22 // index.size, 1)
        for bands in np.split(np.arange(len(layout)), range(size, len(layout), size)):
            spread = self._coupling.spread(np.equal.outer(bands, index) * weight, correlation)
            rows += [layout.condensed_totals(each * counts) / 2 for each in spread]
        return np.array(rows)

    def _remove_templates(self, bias: Array, response: Array) -> None:
        """With Q the projector on them, the data's covariance loses Q C + C Q - Q C Q."""
        weighted, layout = self._weighted, self._layout
        problem, model = weighted.problem, weighted.problem.model
        if not problem.form.free.count:
            return
        basis = np.linalg.qr(problem.form.free.templates.T)[0].T.reshape(-1, *model.data_shape)
        images = [weighted.modes(each) for each in basis]
        covariances = np.array([model.data_covariance(each) for each in basis])
        among = np.tensordot(
            basis.reshape(len(basis), -1), covariances.reshape(len(basis), -1).T, 1
        )
        rests = covariances - np.tensordot(among, basis, 1) / 2
        change = sum(
            -2 * layout.membership @ layout.half_products(image, weighted.modes(rest))
            for image, rest in zip(images, rests, strict=True)
        )
        notable = np.abs(change) > _NOTABLE * bias / np.sqrt(self._effective_modes / 2)
        bias += change
        sources = [problem.predict_adjoint(each) for each in basis] if notable.any() else []
        for band in np.flatnonzero(notable):
            for image, source in zip(images, sources, strict=True):
                back = weighted.back(image * (layout.index == band))
                rest = back - np.tensordot(np.tensordot(basis, back, back.ndim), basis, 1) / 2
                response[band] -= 2 * layout.half_products(problem.predict_adjoint(rest), source)

    def _sums(self, variances: Array) -> Array:
        """The mean of the statistics, for weighted pixels whose modes have these variances."""
        layout = self._layout
        return layout.totals(self._weighted.gain**2 * variances * layout.space.mode_counts) / 2

    def _condensed(self, values: Array) -> Array:
        space = self._layout.space
        return space.condense(np.reshape(values, (space.components, *space.mode_counts.shape)))

    def _expanded(self, values: Array) -> Array:
        return self._layout.space.expand(values).reshape(self._layout.index.shape)


def _effective_share(weights: Array) -> float:
    """The share of all modes that these weights leave independent."""
    return float(divide_or_zero(np.mean(weights**2) ** 2, np.mean(weights**4)))
