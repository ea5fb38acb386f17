"""What band powers need apart from the data, and the fiducial's approach to the data."""

import contextlib
import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from refield.estimators.bandpowers.automatic import Automatic, FixedFiltering
from refield.estimators.bandpowers.exact import Exact
from refield.estimators.bandpowers.fiducials import Fiducial, Fiducials
from refield.estimators.bandpowers.mock_covariance import Mocks, with_covariance_of
from refield.estimators.bandpowers.probing import Probing
from refield.estimators.bandpowers.problem import Measure, Method
from refield.estimators.bandpowers.pseudo import PseudoSpectrum, RoughSpectrum
from refield.estimators.bandpowers.result import BandPowers, Basis
from refield.estimators.bandpowers.simulations import Simulations
from refield.model.channel import Channel, channels_on_space
from refield.model.data_model import DataModel
from refield.model.goodness import GoodnessOfFit
from refield.model.pixel_sky import Accuracy
from refield.operators.noise import PixelNoise
from refield.operators.responses import Beam
from refield.solvers.by_name import linear_solver_or
from refield.solvers.linear import LinearSolver
from refield.solvers.result import Convergence, ConvergenceError, Solution, Status
from refield.spaces.arguments import checked, on_space
from refield.spaces.bands import Bands
from refield.spaces.padding import Padding, pad_space
from refield.spaces.space import Space
from refield.spectra.evaluate import Spectra
from refield.spectra.matrix import NamedSpectra, SpectrumMatrix, pair_name
from refield.support.arrays import Array, ArrayFunction, divide_or_zero
from refield.support.errors import InputError, suggest
from refield.support.objects import PublicObject

METHODS: dict[str, type[Method]] = {
    method.name: method
    for method in (Automatic, Probing, FixedFiltering, Simulations, Exact, PseudoSpectrum)
}
#: The fiducial has settled once following the data would change no error by more than this.
SETTLED = 0.05
_MOST_PASSES = 12
# Where solves would take longer than this, up to so many rough passes come first.
_COSTLY_SECONDS, _ROUGH_PASSES = 3.0, 4
# This tolerance of the solves moves band powers by about a hundredth of their errors.
_TOLERANCE = 1e-3
# A prior this wide keeps guard bands that the data cannot tell apart from spoiling the rest.
_GUARD_PRIOR = 100.0
# White noise may stand for the unresolved sky if that biases a band with a tenth of all modes by
# under this many of its errors.
_ALIASING_BIAS = 0.1
# A given cross spectrum is the unit of its amplitude unless its correlation is below this.
_LEAST_CORRELATION = 1e-6


@dataclass(frozen=True)
class _Measurement:
    """What one set of data says, guard bands included."""

    #: The amplitudes less the fiducial ones, in units of its `level`.
    change: Array
    goodness: GoodnessOfFit | None
    convergence: Convergence | None
    #: The fiducial that it suggests, and the most by which that would change an error.
    following: Fiducial
    drift: float


class Workspace(PublicObject):
    """Bias and Fisher matrix of one field or several, to serve many sets of maps.

    The arguments are those of `joint_band_powers`. `estimate` and `settle` take a sequence with the
    data of each channel, and then of each of `cross`. Unless `named`, there is one field, and
    results have no axis for its spectrum. With `follows_data`, the first fiducial and the noise of
    splits are fitted to the channels' own data.
    """

    def __init__(
        self,
        channels: Sequence[Channel],
        space: Space,
        spectra: NamedSpectra | SpectrumMatrix,
        bands: Bands,
        *,
        named: bool = True,
        cross: Sequence[Channel] = (),
        follows_data: bool = False,
        crossed: bool = True,
        periodic: bool = True,
        pixel_window: bool = False,
        method: str | Method = "auto",
        solver: str | LinearSolver | None = None,
        tolerance: float | None = None,
        preconditioner: ArrayFunction | None = None,
        rng: np.random.Generator | None = None,
    ) -> None:
        if isinstance(method, str) and method not in METHODS:
            raise InputError(f"Unknown method '{method}'. {suggest(method, METHODS)}")
        chose_solves = any(x is not None for x in (solver, tolerance, preconditioner))
        solver, rng = linear_solver_or(_TOLERANCE, solver, tolerance), np.random.default_rng(rng)
        first, second = (
            [(x.spin_on(space), x.factors_on(space)) for x in y] for y in (channels, cross)
        )
        if cross and first != second:
            raise InputError("The second split must have the same channels as the first, in order.")
        polarised = space.with_spin(max((spin for spin, _ in first), default=0))
        data_model = DataModel(
            space,
            [*channels, *cross],
            spectra,
            pixel_window=pixel_window,
            aliases=preconditioner is None,
            **model_options(polarised, bands, periodic),
        )
        fiducials = Fiducials(
            data_model,
            bands,
            solver,
            crossed=crossed,
            split=bool(cross),
            preconditioner=preconditioner,
        )
        # Only noise that is independent from pixel to pixel can be rescaled.
        if cross and follows_data and isinstance(data_model.noise, PixelNoise):
            fiducials.first = replace(fiducials.first, noise=fiducials.fitted_noise(rng))
        self._named, self.is_split = named, bool(cross)
        self.method = METHODS[method]() if isinstance(method, str) else method
        if isinstance(self.method, Automatic) and chose_solves:
            self.method = Probing(probes=self.method.probes)
        if not self.method.joint and not fiducials.alone:
            raise InputError(
                f"The method {self.method.name} is for one map and its auto spectra. "
                "Use the default method."
            )
        # Every pass draws the same probes, or their noise would keep the fiducial from settling.
        self._seed = int(rng.integers(2**63))
        self._fiducials, self.layout = fiducials, fiducials.layout
        self.passes = self.solves = 0
        data = [each.data for each in (*channels, *cross)]
        self._calibrate(self._rough_fiducial(data) if follows_data else fiducials.first)

    def _shown(self) -> dict[str, Any]:
        return {"space": self.layout.space, "bands": self.layout.bands, "method": self.method}

    def estimate(self, data: Array | Sequence[Array]) -> BandPowers:
        """The band powers of one map, from one solve. The errors are those at the fiducial."""
        return self._result(self._measure(data))

    def settle(self, data: Array | Sequence[Array]) -> BandPowers:
        """As `estimate`, but with a fiducial that follows this map until the errors settle.

        Each change of the fiducial costs as much as a new workspace. This one stays as it is.
        """
        workspace, found, rescaled = self._settled(data)
        return workspace._result(found, rescaled=rescaled)

    def expected(self) -> BandPowers:
        """The mean band powers of the fiducial spectrum, with their errors. It takes no data."""
        return self._result(_Measurement(0 * self.level, None, None, self.fiducial, 0.0))

    def with_mocks(self, data: Sequence[Array], mocks: Mocks, *, iterate: bool) -> BandPowers:
        """As `settle` or else `estimate`, with the covariance of mocks under the same weights."""
        workspace, found, _ = self._settled(data) if iterate else (self, self._measure(data), False)
        result, fiducials = workspace._result(found), self._fiducials
        # Where no further pass was worth its time, the mocks can still follow the data.
        fiducial = workspace.fiducial
        if iterate and found.drift > SETTLED:
            fiducial, result = found.following, replace(result, drift=0.0)
        maps = mocks.maps(fiducials, fiducial, fiducials.data_model.checked(data))
        changes = np.array([workspace._change(each)[0] for each in maps])
        powers = (workspace._expected + workspace.level * changes) * self._mean_reference
        return with_covariance_of(result, powers[:, self._wanted])

    def _settled(self, data: Array | Sequence[Array]) -> tuple["Workspace", _Measurement, bool]:
        """The last workspace, what it finds, and whether its errors are still to be rescaled."""
        workspace = self
        for _ in range(_MOST_PASSES):
            found = workspace._measure(data)
            if found.drift <= SETTLED or workspace._can_rescale(found):
                return workspace, found, found.drift > SETTLED
            workspace = copy.copy(workspace)
            workspace._calibrate(found.following)
        result = workspace._result(found)
        status = Status.MAX_ITERATIONS
        failure = Convergence("fiducial", status, _MOST_PASSES, "drift", SETTLED, result.drift)
        raise ConvergenceError(Solution(result.amplitude, failure))

    def _rough_fiducial(self, data: Sequence[Array]) -> Fiducial:
        """A start from which one costly pass is usually enough."""
        fiducial = self._fiducials.first
        if not isinstance(self.method, Automatic | FixedFiltering):
            return fiducial
        problem, rough = self._fiducials.problem(fiducial), copy.copy(self)
        if Probing().seconds(problem) < _COSTLY_SECONDS or not RoughSpectrum.applies(problem):
            return fiducial
        rough.method = RoughSpectrum()
        # Bands that it cannot tell apart may be told apart by the method itself.
        with contextlib.suppress(InputError):
            for done in range(_ROUGH_PASSES):
                rough._calibrate(fiducial)
                result = rough._measure(data)
                # A given spectrum that is near enough stands, as it would without these passes.
                if done or result.drift > SETTLED:
                    fiducial = result.following
                if result.drift <= SETTLED:
                    break
        return fiducial

    def _calibrate(self, fiducial: Fiducial) -> None:
        layout, level = self.layout, fiducial.level
        self.fiducial, self.level, self.problem = fiducial, level, self._fiducials.problem(fiducial)
        self._expected = self._fiducials.amplitudes(fiducial)
        #: Bias and Fisher matrix for amplitudes relative to the fiducial, guard bands included.
        self.calibration = self.method.calibrate(self.problem, np.random.default_rng(self._seed))
        self.passes, self.solves = self.passes + 1, self.solves + self.problem.solves

        prior = np.diag(layout.is_guard * (np.minimum(level, 1) / _GUARD_PRIOR) ** 2)
        matrix = self.calibration.fisher + prior
        scale = np.outer(*[np.sqrt(np.abs(matrix.diagonal()))] * 2)
        self._inverse = np.linalg.pinv(matrix / scale, rcond=1e-13) / scale
        self._unmix = level[:, None] * self._inverse
        excess = self._fiducials.excess_scatter(fiducial, self.problem)
        scatter = (self.calibration.scatter * excess).T * excess
        self._covariance = self._unmix @ (scatter + prior) @ self._unmix.T
        if np.linalg.cond(matrix / scale) > 1e12 or not np.all(self._covariance.diagonal() > 0):
            raise InputError(
                "The data cannot tell these bands apart: the Fisher matrix is singular within its "
                "noise. Use bands wider than 2 pi over the size of the observed region, or more "
                "probes or simulations; or, for a steep spectrum, the method probing."
            )
        self._shares = self.problem.shares(self.calibration)
        for cached in ("_windows", "_basis"):
            vars(self).pop(cached, None)

    @cached_property
    def _basis(self) -> Basis:
        layout, fiducials, wanted = self.layout, self._fiducials, np.atleast_2d(self._wanted)
        given, fiducial = (
            layout.shell_averages(fiducials.on_spectra(power))
            for power in (fiducials.data_model.power, fiducials.power(self.fiducial))
        )
        spectra, autos = fiducials.data_model.spectra, wanted[: layout.space.components]
        totals = (self.level / np.clip(self._shares, 1e-100, 1))[autos]
        # E leaks into B as noise, which shows in B's errors. The two have the same modes.
        errors = np.sqrt(self._covariance.diagonal())[autos]
        for b in np.flatnonzero(spectra.odd):
            totals[b] = np.maximum(totals[b], totals[b - 1] * errors[b] / errors[b - 1])
        signal = (self._expected * self._mean_reference)[wanted]
        noise = (totals - self.level[autos]) * self._mean_reference[autos]
        return Basis(spectra, layout.pairs, given, fiducial, signal, noise)

    @cached_property
    def _windows(self) -> Array:
        layout, calibration = self.layout, self.calibration
        # F is known better than its shells are, so they are made to add up to it.
        missing = calibration.fisher - layout.by_parameter(calibration.shell_response)
        response = (missing / layout.counts) @ layout.membership * layout.shell_counts
        response += calibration.shell_response
        windows = self._unmix[self._wanted] @ response * (1 / self.level @ layout.membership)
        spectra = len(layout.pairs)
        return (
            windows.reshape(*self._wanted.shape, spectra, -1) if self._wanted.ndim > 1 else windows
        )

    def _change(self, data: Array) -> Measure:
        """The `change` of a measurement of checked data, with the records of its solve."""
        power, goodness, convergence = (self.calibration.measure or self.problem.measure)(data)
        return self._inverse @ (power - self.calibration.bias), goodness, convergence

    def _measure(self, data: Array | Sequence[Array]) -> _Measurement:
        change, goodness, convergence = self._change(self._fiducials.data_model.checked(data))
        amplitude, error = (
            self._expected + self.level * change,
            np.sqrt(self._covariance.diagonal()),
        )
        following, drift = self._fiducials.follow(self.fiducial, amplitude, error, self._shares)
        return _Measurement(change, goodness, convergence, following, drift)

    def _can_rescale(self, found: _Measurement) -> bool:
        """Whether the errors may follow a small change of the fiducial without another pass.

        A fixed filter is not quite optimal anyway, and is used where passes are costly. But the
        aliased sky is part of the bias.
        """
        same_aliases = found.following.aliased is self.fiducial.aliased
        filtered = self.calibration.method == FixedFiltering.name
        return filtered and same_aliases and found.drift**2 <= SETTLED

    def _result(self, found: _Measurement, *, rescaled: bool = False) -> BandPowers:
        layout, calibration, covariance = self.layout, self.calibration, self._covariance
        basis = self._basis
        if rescaled:
            signal = self._fiducials.amplitudes(found.following) * self._mean_reference
            basis = replace(basis, signal=signal[np.atleast_2d(self._wanted)])
            factors = self._fiducials.error_factors(self.fiducial, found.following, self._shares)
            covariance = covariance * np.outer(factors, factors)
        amplitude = self._expected + self.level * found.change
        noise = calibration.bias_covariance + np.diag(calibration.fisher_error**2 @ found.change**2)
        monte_carlo = self._unmix @ noise @ self._unmix.T

        wanted, block = self._wanted, np.ix_(self._wanted.ravel(), self._wanted.ravel())
        result = BandPowers(
            bands=layout.bands,
            k=self._k[wanted],
            amplitude=amplitude[wanted],
            reference=self._mean_reference[wanted],
            covariance=(covariance + monte_carlo)[block],
            monte_carlo_covariance=monte_carlo[block],
            windows=self._windows,
            window_k=layout.shell_k,
            leakage=layout.leakage(calibration.fisher)[wanted],
            fiducial=self._expected[wanted],
            drift=found.drift**2 if rescaled else found.drift,
            goodness=found.goodness,
            convergence=found.convergence,
            passes=self.passes,
            solves=self.solves,
            space=layout.space.base,
            pixel_sky=self._fiducials.data_model.sky.name,
            window_scale=self._window_scale,
            method=calibration.method or self.method.name,
            filter_excess=np.broadcast_to(calibration.excess, amplitude.shape)[wanted],
            basis=basis,
        )
        return self._with_names(result) if self._named else result

    def _with_names(self, result: BandPowers) -> BandPowers:
        """With a name for each spectrum, and cross spectra in units of any that were given."""
        layout, fiducials, wanted = self.layout, self._fiducials, self._wanted
        data_model, crossing = fiducials.data_model, (layout.autos[0] != layout.autos[1])[wanted]
        given = layout.averages(fiducials.on_spectra(data_model.power))[wanted]
        known = crossing & (np.abs(given) > _LEAST_CORRELATION * result.reference)
        reference = np.where(known, given, result.reference)
        factor = result.reference / reference

        own, first = (
            divide_or_zero(power, self._window_scale)
            for power in (self._basis.fiducial, self._basis.given)
        )
        alone = given / result.reference - np.einsum("sbsk,sk->sb", result.windows, first)
        squares = np.outer(factor, factor)
        return replace(
            result,
            amplitude=result.amplitude * factor,
            reference=reference,
            covariance=result.covariance * squares,
            monte_carlo_covariance=result.monte_carlo_covariance * squares,
            windows=result.windows * factor[:, :, None, None],
            fiducial=result.fiducial * factor,
            spectra=tuple(
                pair_name(data_model.names[f], data_model.names[g]) for f, g in layout.pairs
            ),
            given=given,
            own_offset=alone * crossing * factor,
            offset=(result.fiducial - np.tensordot(result.windows, own, 2)) * factor,
            noise_factors=self.fiducial.noise,
        )

    @cached_property
    def _wanted(self) -> Array:
        return np.atleast_2d(self.layout.wanted) if self._named else self.layout.wanted

    @cached_property
    def _window_scale(self) -> Array:
        return self.layout.shell_averages(self._fiducials.reference)

    @cached_property
    def _k(self) -> Array:
        return self.layout.averages(self.layout.space.wavenumbers)

    @cached_property
    def _mean_reference(self) -> Array:
        return self.layout.averages(self._fiducials.reference)


@checked(beam=on_space)
class BandPowerWorkspace(Workspace):
    """The bias and Fisher matrix of one mask, noise and spectrum, prepared for many maps.

    ``estimate(data)`` then gives the `BandPowers` of a map from one solve, with the errors
    of the fiducial spectrum. ``settle(data)`` lets the fiducial follow the map, as
    `band_powers` does. Missing pixels must be in the mask.

    Parameters
    ----------
    space : Grid, Sphere or PlateCarree
        The pixels of the field.
    spectrum : function or table
        The power spectrum before the beam: C_l in the unit of the map squared, or P(k) in
        that unit times a volume in the grid's unit of length. With spin 2, give a pair for E
        and B, or one spectrum for E alone. On the sphere, a monopole and dipole without power
        get a flat prior.
    bands : Bands
        The bands of k or l.
    noise : float or array
        The standard deviation of each pixel, in the unit of the data.
    mask : array
        1 where there is data, of the shape of the pixels. Nothing under the mask has any
        effect.
    beam : float or function
        The FWHM of a Gaussian, in the grid's unit or in radians; or a function of k or l.
    periodic : bool
        If false, a grid is padded so that opposite edges are independent.
    pixel_window : bool
        If true, pixels are averages of the sky and not samples of it. The finer sky that they
        alias is then allowed for.
    noise_spectrum : function or table
        The power spectrum of stationary noise, such as 1/f, that comes on top of `noise`.
    templates : sequence of arrays
        Maps of contaminants, each of the shape of the data. Their amplitudes are marginalised.
    method : str or object
        As for `band_powers`.
    solver : str or solver
        A solver or its name; conjugate gradients by default.
    tolerance : float
        The relative error that each solve may leave in the map; 1e-3 by default.
    preconditioner : function
        As for `WienerFilter`. It makes the method ``auto`` choose ``probing``.
    rng : numpy.random.Generator
        The source of randomness; without it, every call differs.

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
    >>> workspace = rf.BandPowerWorkspace(grid, spectrum, bands, noise=0.3, rng=rng)
    >>> [workspace.estimate(each).amplitude.shape for each in (data, -data)]
    [(2,), (2,)]
    """

    def __init__(
        self,
        space: Space,
        spectrum: Spectra,
        bands: Bands,
        *,
        noise: Array | float,
        mask: Array | None = None,
        beam: Beam | None = None,
        periodic: bool = True,
        pixel_window: bool = False,
        noise_spectrum: Spectra | None = None,
        templates: Sequence[Array] = (),
        method: str | Method = "auto",
        solver: str | LinearSolver | None = None,
        tolerance: float | None = None,
        preconditioner: ArrayFunction | None = None,
        rng: np.random.Generator | None = None,
    ) -> None:
        channel = Channel(
            np.broadcast_to(0.0, space.shape),
            noise=noise,
            mask=mask,
            beam=beam,
            noise_spectrum=noise_spectrum,
            templates=templates,
        )
        super().__init__(
            [channel],
            space,
            SpectrumMatrix.of_one(space.spin, spectrum),
            bands,
            named=False,
            crossed=False,
            periodic=periodic,
            pixel_window=pixel_window,
            method=method,
            solver=solver,
            tolerance=tolerance,
            preconditioner=preconditioner,
            rng=rng,
        )


@checked(channels=channels_on_space, cross=channels_on_space)
class JointBandPowerWorkspace(Workspace):
    """The bias and Fisher matrix of several fields, prepared for many sets of maps.

    It is to `joint_band_powers` what `BandPowerWorkspace` is to `band_powers`. ``estimate`` and
    ``settle`` take a list with the data of each channel, and then of each of `cross`.

    Parameters
    ----------
    channels : sequence of Channel
        The maps' masks, noise and beams. Of their data, only the missing pixels matter.
    space : Grid, Sphere or PlateCarree
        The pixels of all the maps.
    spectra : dict
        The fiducial spectra, by the names of two components.
    bands : Bands
        The bands of k or l.
    cross : sequence of Channel
        The same channels once more, with independent noise. Unlike `joint_band_powers`, the
        workspace does not fit its level, so the errors hold only if the stated noise is right.
    crossed : bool
        If false, the spectra between different components stay as they are given.
    periodic : bool
        If false, a grid is padded so that opposite edges are independent.
    pixel_window : bool
        If true, pixels are averages of the sky and not samples of it.
    method : str or object
        As for `joint_band_powers`.
    solver : str or solver
        A solver or its name; conjugate gradients by default.
    tolerance : float
        The relative error that each solve may leave in the map; 1e-3 by default.
    rng : numpy.random.Generator
        The source of randomness; without it, every call differs.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid, maps = rf.Grid((16, 16)), list(rng.standard_normal((2, 16, 16)))
    >>> channels = [rf.Channel(x, name, noise=0.5) for x, name in zip(maps, "ab")]
    >>> workspace = rf.JointBandPowerWorkspace(
    ...     channels, grid, {"a": 0.75, "b": 0.75}, rf.Bands([0.5, 2, 3]), rng=rng
    ... )
    >>> workspace.estimate(maps).spectra
    ('aa', 'bb', 'ab')
    """

    def __init__(
        self,
        channels: Sequence[Channel],
        space: Space,
        spectra: NamedSpectra,
        bands: Bands,
        *,
        cross: Sequence[Channel] = (),
        crossed: bool = True,
        periodic: bool = True,
        pixel_window: bool = False,
        method: str | Method = "auto",
        solver: str | LinearSolver | None = None,
        tolerance: float | None = None,
        rng: np.random.Generator | None = None,
    ) -> None:
        super().__init__(
            channels,
            space,
            spectra,
            bands,
            cross=cross,
            crossed=crossed,
            periodic=periodic,
            pixel_window=pixel_window,
            method=method,
            solver=solver,
            tolerance=tolerance,
            rng=rng,
        )


def model_options(space: Space, bands: Bands, periodic: bool) -> dict[str, Any]:
    """The options of a `DataModel` from which these bands are measured."""
    padded = not periodic and space.spin
    return {
        "periodic": periodic,
        "accuracy": Accuracy(_ALIASING_BIAS * math.sqrt(20 / space.pixel_count), bands.edges[-1]),
        "padding": _pad_for_spin_2(space, bands) if padded else None,
    }


def _pad_for_spin_2(grid: Space, bands: Bands) -> Padding[Space]:
    """Spin-2 correlations fall only as 1 / r^2, so they wrap around far more than a scalar's.

    On a grid 1.5 times as wide, a band of the few longest modes is biased by up to 0.7 of its
    error; at twice the width by 0.2, and at three times by 0.03.
    """
    longest = bands.edges[0] < 2 * grid.fundamental and bands.edges[1] < 4 * grid.fundamental
    return pad_space(grid, [side * (2 if longest else 1) for side in grid.pixel_shape])
