"""The spectra at which band powers are weighted, and how they follow the data."""

from dataclasses import dataclass, replace

import numpy as np

from refield.estimators.bandpowers.layout import BandLayout
from refield.estimators.bandpowers.problem import BandProblem
from refield.estimators.bandpowers.splits import SplitProblem
from refield.model.data_model import DataModel
from refield.model.forms import DataSpaceForm, form_of
from refield.model.gaussian import GaussianModel
from refield.model.pixel_sky import UnresolvedPower
from refield.solvers.linear import LinearSolver
from refield.spaces.bands import Bands
from refield.spaces.fields import matrix_diagonal, without_negative_power
from refield.support.arrays import Array, ArrayFunction, divide_or_zero

# Where B has no spectrum of its own, its fiducial starts at this share of E's.
_FIRST_B_LEVEL = 1e-4
# Modes this far below the strongest are lost in round-off.
_INVISIBLE_GAIN = 1e-12
# Bands are pooled until their signal plus noise is known this well.
_POOLED_PRECISION = 0.05
# Pooling may move a band by this many of its own errors.
_MOST_SIGMAS = 3.0
# Power this far under its error has no effect on the weights.
_FLOOR_SIGMAS = 0.05
# A correlation that is taken from the data stays this far from 1.
_LEAST_INDEPENDENCE = 0.01
# The aliased sky follows the bands above this k, in units of one over the pixel's side, once they
# differ from it by this much. A smaller gap could be the model's own.
_FINE_BANDS, _ALIAS_GAP, _CORRELATION_GAP = 0.8, 0.05, 0.15
_NOISE_STEPS, _NOISE_GAP = 8, 0.03


@dataclass(frozen=True)
class Fiducial:
    """How the spectra differ from those that were given."""

    #: The amplitude of each band; for a cross spectrum, the geometric mean of its autos'.
    level: Array
    #: What is added to the correlation coefficient in each band of a cross spectrum.
    shift: Array | float = 0.0
    #: How the sky above the fitted modes differs: the `scale` of `PixelSky.unresolved`.
    aliased: Array | None = None
    #: The factor on the noise variance of each component of the data.
    noise: Array | None = None


class Fiducials:
    """Builds the `BandProblem` of a data model at any fiducial spectra.

    With `split`, the second half of its channels repeats the first.
    """

    def __init__(
        self,
        data_model: DataModel,
        bands: Bands,
        solver: LinearSolver,
        *,
        crossed: bool = False,
        split: bool = False,
        preconditioner: ArrayFunction | None = None,
    ) -> None:
        self.data_model, self._solver, self._split = data_model, solver, split
        self._preconditioner = preconditioner
        fields, odd, given = data_model.fields, data_model.spectra.odd, data_model.power
        autos = matrix_diagonal(given).copy()
        self._correlation = divide_or_zero(given, np.sqrt(autos * autos[:, None]))
        borrowed = odd & ~matrix_diagonal(data_model.sky.power).reshape(odd.size, -1).any(axis=1)
        autos[borrowed] = autos[np.flatnonzero(borrowed) - 1]
        gain = np.sqrt(autos) * np.abs(data_model.gain).max(axis=0)
        peaks = gain.max(axis=tuple(range(1, gain.ndim)), keepdims=True)
        self._usable = gain > _INVISIBLE_GAIN * peaks
        if fields.spin:
            self._usable[fields.origin][odd | np.roll(odd, -1)] = False  # It is neither E nor B.
        usable = fields.expand(self._usable).reshape(fields.mode_shape)
        isotropic = given.shape[2:] == fields.condensed_counts.shape
        layout = BandLayout(fields, bands, usable, crossed=crossed, isotropic=isotropic)
        self.layout = layout
        self._autos = autos
        #: The unit of amplitudes, for each mode: for a cross spectrum, the autos' geometric mean.
        self.reference = layout.on_spectra(fields.expand(autos).reshape(fields.mode_shape))
        start = np.where(np.isin(layout.spectrum, np.flatnonzero(borrowed)), _FIRST_B_LEVEL, 1.0)
        self.first = Fiducial(layout.auto_means(start))
        self._unresolved = data_model.unresolved()
        self._scaled: tuple[Array | None, UnresolvedPower] = None, self._unresolved
        #: Whether there is one channel, and no cross spectrum.
        self.alone = len(data_model.channels) == 1 and not layout.crossed

    def power(self, fiducial: Fiducial) -> Array:
        """The fiducial matrix."""
        layout, given = self.layout, self.data_model.power
        spread = self._condensed(fiducial.level)[: len(given)]
        scale = np.sqrt(np.where(self._usable, spread * self._autos, matrix_diagonal(given)))
        correlation = self._correlation.copy()
        matrix_diagonal(correlation)[:] = 1.0
        if np.any(fiducial.shift):
            shifts = self._condensed(np.asarray(fiducial.shift))
            for (f, g), shift in zip(layout.pairs, shifts, strict=True):
                correlation[f, g] = correlation[g, f] = correlation[f, g] + shift
            correlation = without_negative_power(correlation, 1 + 0 * scale, _LEAST_INDEPENDENCE)
            scale = scale / np.sqrt(matrix_diagonal(correlation))
        return correlation * scale * scale[:, None]

    def on_spectra(self, matrix: Array) -> Array:
        """The elements of a matrix that are the layout's spectra, for each condensed mode."""
        layout = self.layout
        elements = np.array([matrix[pair] for pair in layout.pairs])
        return elements.reshape(layout.condensed(layout.index).shape)

    def amplitudes(self, fiducial: Fiducial) -> Array:
        """The amplitude of each band at this fiducial."""
        if not self.layout.crossed:
            return fiducial.level
        averages = self.layout.averages
        return averages(self.on_spectra(self.power(fiducial))) / averages(self.reference)

    def problem(self, fiducial: Fiducial) -> BandProblem:
        """The filter at this fiducial."""
        data_model, power, factors = self.data_model, self.power(fiducial), fiducial.noise
        unresolved = self._unresolved_at(fiducial)
        shared = data_model.shared_noise(unresolved=unresolved, noise_factors=factors)
        problems = []
        for half in np.split(np.arange(len(data_model.channels)), 1 + self._split):
            only, balanced = half.tolist(), self.layout.crossed or not shared.is_independent
            model = data_model.model(
                power, shared=shared, only=only, noise_factors=factors, balanced=balanced
            )
            if model.is_simple and not self.layout.crossed:
                form, response = form_of(model, "auto", self._preconditioner), None
            else:
                variances = self._usable * matrix_diagonal(power) / data_model.fields.pixel_volume
                form = DataSpaceForm(model, self._preconditioner)
                response = data_model.gain[data_model.rows(only)] * np.sqrt(variances)
            problems.append(BandProblem(self.layout, form, self._solver, response))
        return SplitProblem(problems, shared) if self._split else problems[0]

    def instrument(self, fiducial: Fiducial) -> GaussianModel:
        """The model of all channels at this fiducial, whose white modes are the fields' own."""
        data_model, factors = self.data_model, fiducial.noise
        unresolved = self._unresolved_at(fiducial)
        shared = data_model.shared_noise(unresolved=unresolved, noise_factors=factors)
        unit = np.zeros_like(data_model.power)
        matrix_diagonal(unit)[:] = data_model.fields.pixel_volume
        return data_model.model(unit, shared=shared, noise_factors=factors)

    def excess_scatter(self, fiducial: Fiducial, problem: BandProblem) -> Array | float:
        """The factor by which each statistic scatters more than the model says.

        The aliased power depends on a wave's direction, and the model holds only its mean.
        """
        uneven = self._unresolved_at(fiducial).unevenness
        if uneven is None:
            return 1.0
        best = np.ix_(*[problem.best_channels] * 2)
        total = problem.model.typical_covariance[best] * self.data_model.fields.pixel_volume
        autos = matrix_diagonal(total)
        excess = self.on_spectra(divide_or_zero(uneven[best], total**2 + autos * autos[:, None]))
        weight = self.layout.on_spectra(problem.signal_share) ** 2
        return np.sqrt(1 + self.layout.averages(weight * excess) / self.layout.averages(weight))

    def fitted_noise(self, rng: np.random.Generator) -> Array:
        """The factors on the noise variance, which is what two splits do not share."""
        data_model = self.data_model
        data = data_model.checked([each.data for each in data_model.channels])
        factors = np.ones(len(data))
        channels = [data_model.rows([n]) for n in range(len(data_model.channels))]
        seed = rng.integers(2**63)
        for _ in range(_NOISE_STEPS):
            shared = data_model.shared_noise(unresolved=self._unresolved, noise_factors=factors)
            model = data_model.model(shared=shared, noise_factors=factors)
            form, rng = DataSpaceForm(model), np.random.default_rng(seed)
            mock = model.simulate(rng)[1]
            found, expected = (
                data_model.noise.variance * form.solve(each, self._solver).weighted ** 2
                for each in (data, mock)
            )
            ratio = np.ones(len(data))
            for rows in channels:
                gap = max(_NOISE_GAP, 2 * _MOST_SIGMAS / np.sqrt(data_model.observed[rows].sum()))
                change = found[rows].sum() / expected[rows].sum() if found[rows].any() else 1.0
                # Stated noise stands unless the data rule it out.
                if abs(np.log(change)) > (gap if factors[rows[0]] == 1 else _NOISE_GAP):
                    ratio[rows] = change
            if np.all(ratio == 1):
                break
            factors = factors * ratio
        return factors

    def follow(
        self, fiducial: Fiducial, amplitude: Array, error: Array, share: Array
    ) -> tuple[Fiducial, float]:
        """The next fiducial, and the most by which it would change an error."""
        layout, old = self.layout, fiducial.level
        total, level = old / np.clip(share, 1e-100, 1), old.copy()
        for component in range(layout.space.components):
            own = layout.spectrum == component
            level[own] = next_fiducial(amplitude[own], error[own], old[own], total[own])
        following = replace(fiducial, level=layout.auto_means(level))
        drift = self._drift(np.abs(level - old) / total)
        if layout.crossed:
            following, moves = self._follow_correlations(
                fiducial, following, amplitude, error, share
            )
            drift = max(drift, self._drift(moves))
        aliased = self._follow_aliased(following, amplitude, error)
        if aliased is not None:
            before = np.eye(len(aliased)) if fiducial.aliased is None else fiducial.aliased
            units = np.where(np.eye(len(aliased)), before, 1.0)
            drift = max(drift, float(np.max(np.abs(aliased - before) / units)))
        return replace(following, aliased=aliased), drift

    def error_factors(self, old: Fiducial, new: Fiducial, share: Array) -> Array:
        """The errors at a nearby fiducial over those at this one. They go as signal plus noise."""
        factors = self.layout.auto_means(1 + np.clip(share, 0, 1) * (new.level / old.level - 1))
        if self.layout.crossed:
            factors *= 1 + self._change_by_correlations(old, new, share)
        return factors

    def _drift(self, moves: Array) -> float:
        # A guard band matters only through what it leaks, so it has more room.
        return float(np.max(moves * np.where(self.layout.is_guard, 0.25, 1.0)))

    def _condensed(self, values: Array) -> Array:
        """From a value for each band to one for each spectrum and condensed mode."""
        layout = self.layout
        index = layout.index.reshape(len(layout.pairs), *layout.space.mode_counts.shape)
        return np.append(values, 0.0)[layout.condensed(index)]

    def _unresolved_at(self, fiducial: Fiducial) -> UnresolvedPower:
        """The sky beyond the modes. It is costly and seldom changes, so the latest one is kept."""
        if fiducial.aliased is None:
            return self._unresolved
        if fiducial.aliased is not self._scaled[0]:
            self._scaled = fiducial.aliased, self.data_model.unresolved(fiducial.aliased)
        return self._scaled[1]

    def _follow_correlations(
        self, old: Fiducial, new: Fiducial, amplitude: Array, error: Array, share: Array
    ) -> tuple[Fiducial, Array]:
        layout, odd = self.layout, self.data_model.spectra.odd
        plain = self.amplitudes(replace(new, shift=0.0))
        shift = np.zeros(len(layout))
        for n, (f, g) in enumerate(layout.pairs):
            if f != g and odd[f] == odd[g]:
                own, level = layout.spectrum == n, new.level[layout.spectrum == n]
                gap = (amplitude[own] - plain[own]) / level
                mean, spread = pooled(gap, error[own] / level, 1 / np.clip(share[own], 1e-100, 1))
                # The given correlation stands unless the data rule it out.
                shift[own] = mean * np.clip(np.abs(mean) / spread - (_MOST_SIGMAS - 1), 0, 1)
        new = replace(new, shift=shift)
        return new, np.abs(self._change_by_correlations(old, new, share))

    def _change_by_correlations(self, old: Fiducial, new: Fiducial, share: Array) -> Array:
        """The relative change of each error, whose square goes as 1 + the correlation's square."""
        before, after = (self.amplitudes(x) / x.level * share for x in (old, new))
        crossing = self.layout.autos[0] != self.layout.autos[1]
        return crossing * (after**2 - before**2) / (2 + 2 * before**2)

    def _follow_aliased(self, fiducial: Fiducial, amplitude: Array, error: Array) -> Array | None:
        """The sky above the modes has the finest bands' amplitude and correlation. B follows E."""
        layout, data_model = self.layout, self.data_model
        if self._unresolved.power is None:
            return None
        fields, odd = data_model.fields, data_model.spectra.odd
        before = np.eye(odd.size) if fiducial.aliased is None else fiducial.aliased
        old = before.diagonal()
        fine = layout.averages(fields.wavenumbers) * fields.pixel_side >= _FINE_BANDS
        new = old.copy()
        for n in np.flatnonzero(~odd):
            own = fine & (layout.spectrum == n)
            if not own.any():
                continue
            # These bands have also absorbed the error of the aliased power itself.
            row = (
                np.abs(data_model.gain[:, n]).reshape(len(data_model.gain), -1).sum(axis=1).argmax()
            )
            resolved = fields.expand(data_model.gain[row, n] ** 2 * self._autos[n])
            aliased = (
                self._unresolved.power[row, row]
                + self._unresolved.white[row, row] * fields.pixel_volume
            )
            direct, extra = (layout.averages(x)[own] for x in (resolved, fields.expand(aliased)))
            lever = 1 + np.maximum(extra, 0) / direct
            weight = (lever / error[own]) ** 2
            gap = np.average((amplitude[own] - old[n]) / lever, weights=weight)
            if abs(gap) > max(_ALIAS_GAP * old[n], _MOST_SIGMAS * weight.sum() ** -0.5):
                new[n] = max(old[n] + gap, old[n] / 100)
        new[odd] = new[np.flatnonzero(odd) - 1]
        after = before.copy()
        np.fill_diagonal(after, new)
        shifts = np.broadcast_to(fiducial.shift, len(layout))
        for spectrum, (f, g) in enumerate(layout.pairs):
            if f != g and (own := fine & (layout.spectrum == spectrum) & ~layout.is_guard).any():
                shift = np.average(shifts[own], weights=error[own] ** -2.0)
                if abs(shift - before[f, g]) > _CORRELATION_GAP:
                    after[f, g] = after[g, f] = shift
        return fiducial.aliased if np.array_equal(after, before) else after


def pooled(amplitude: Array, error: Array, total: Array) -> tuple[Array, Array]:
    """For each band, the mean of as many neighbours as fix `total` well; and its error."""
    position = np.arange(amplitude.size)
    mean, precisions = np.empty((2, amplitude.size))
    for band in position:
        distance = np.abs(position - band)
        precision = np.cumsum(np.bincount(distance, error**-2.0))
        sums = np.cumsum(np.bincount(distance, amplitude * error**-2.0))
        # The outermost neighbours count in part, so that the result is continuous.
        wanted = np.clip((_POOLED_PRECISION * total[band]) ** -2.0, precision[0], precision[-1])
        mean[band], precisions[band] = np.interp(wanted, precision, sums) / wanted, wanted
    return mean, precisions**-0.5


def next_fiducial(amplitude: Array, error: Array, level: Array, total: Array) -> Array:
    """Positive amplitudes that follow an estimate without following its noise.

    A band that set its own fiducial would get a small error whenever it came out low.

    Parameters
    ----------
    amplitude, error
        The estimate for one component's bands, in order.
    level, total
        The fiducial that it was made with, and that plus the noise, in the same units.
    """
    # Errors grow with signal plus noise, which makes these limits lopsided.
    noise, reach = total - level, _MOST_SIGMAS * error / total
    measured = amplitude + noise
    lowest = measured / (1 + reach) - noise
    highest = np.where(reach < 0.5, measured / np.maximum(1 - reach, 0.5) - noise, np.inf)
    mean = pooled(amplitude, error, total)[0]
    return np.maximum(np.clip(mean, lowest, highest), np.minimum(level, _FLOOR_SIGMAS * error))
