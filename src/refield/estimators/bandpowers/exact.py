"""Bias and Fisher matrix by dense algebra, for small maps.

The matrices are formed from the modes, or on a sphere from pairs of pixels, whichever is faster.
The second wins on a patch, whose pixels are far fewer than the modes of the whole sky.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular

from refield.estimators.bandpowers.problem import BandProblem, BiasAndFisher, Measure, Method
from refield.estimators.bandpowers.splits import SplitProblem
from refield.model.goodness import GoodnessOfFit
from refield.operators.noise import PixelNoise
from refield.solvers.result import Convergence, Status
from refield.spaces.fields import Fields
from refield.spaces.pixel_pairs import PixelPairs
from refield.spaces.sphere import SphericalSpace
from refield.support.arrays import Array, ArrayFunction, as_real_vector
from refield.support.errors import InputError
from refield.support.progress import progress_bar, track
from refield.support.threads import get_threads

#: Observed values times modes: about 3 GB, and minutes.
MOST_ELEMENTS = 1.5e8
#: The values among which full matrices are formed: about 2 GB.
MOST_PAIRED_VALUES = 5000
_BLOCK_ELEMENTS = 2**23
# One core's operations a second in a matrix product, on the scale of `Space.transform_seconds`.
_FLOPS = 4e10
_FASTER = "That is for each pass. The default method is faster."
_DIRECT = Convergence("cholesky", Status.CONVERGED, 0, "error", 0.0, 0.0)
# A problem, W L, and the function W on columns of data. W' W is C^-1, without the free modes.
_Whitened = tuple[BandProblem, Array, ArrayFunction]


@dataclass(frozen=True)
class Exact(Method):
    """b_a = tr(P_a G) / 2 and F_ab = tr(P_a G P_b G) / 2, at a cost of pixels cubed."""

    name = "exact"

    def calibrate(self, problem: BandProblem, rng: np.random.Generator) -> BiasAndFisher:
        by_pairs, by_modes = _seconds_by_pairs(problem), _seconds_by_modes(problem)
        if (seconds := min(by_pairs, by_modes) / get_threads()) == math.inf:
            values, modes = _sizes(problem)
            raise InputError(
                f"The exact method cannot hold {values} observed values by {modes} modes in "
                "memory. Use the default method, or a coarser map."
            )
        with progress_bar("Fisher matrix", faster=_FASTER, seconds=seconds) as update:
            update(0.0, 1.0)
            return _ByPairs(problem).moments() if by_pairs < by_modes else _by_modes(problem)


def exact_seconds(problem: BandProblem) -> float:
    """About the time that `Exact` takes on one core; infinite if memory forbids it."""
    return min(_seconds_by_pairs(problem), _seconds_by_modes(problem))


def _sizes(problem: BandProblem) -> tuple[int, int]:
    """The observed values of a half, and the real numbers that store the modes."""
    values = max(int(half.model.observed.sum()) for half in problem.halves)
    return values, 2 * math.prod(problem.layout.space.mode_shape)


def _seconds_by_modes(problem: BandProblem) -> float:
    (values, modes), halves = _sizes(problem), len(problem.halves)
    if values * max(values, modes) > MOST_ELEMENTS:
        return math.inf
    products = 2 * values * modes * (values + modes) / _FLOPS + 2e-8 * modes**2
    return halves**2 * (products + 3 * values * problem.model.space.transform_seconds)


def _seconds_by_pairs(problem: BandProblem) -> float:
    space, halves = problem.model.space, problem.halves
    plain = all(isinstance(half.model.noise, PixelNoise) for half in halves)
    if not (space.curved and space.at_centres() is space and plain and problem.is_isotropic):
        return math.inf
    values = _pixels_with_data(problem).size * space.components * len(halves)
    if values > MOST_PAIRED_VALUES:
        return math.inf
    return len(problem.layout) * len(halves) ** 2 * (3 * values**3 / _FLOPS + 3e-8 * values**2)


def _pixels_with_data(problem: BandProblem) -> Array:
    count = problem.model.space.pixel_count
    masks = [half.model.observed.reshape(-1, count) for half in problem.halves]
    return np.flatnonzero(np.concatenate(masks).any(axis=0))


class _ByPairs:
    """On a sphere: E_a = d' W A_a W d / 2, with each matrix among the pixels formed in full.

    W is C^-1 of each half. A_a is L P_a L'; for two halves, half of its part between them.
    """

    def __init__(self, problem: BandProblem) -> None:
        self._problem, self._layout, halves = problem, problem.layout, problem.halves
        maps = problem.model.space
        assert isinstance(maps.base, SphericalSpace)
        self._pixels = _pixels_with_data(problem)
        self._pairs = PixelPairs(maps.base, self._pixels)
        #: The components of each channel of each half.
        self._channels = [place for _, place in Fields(maps, maps.spins * len(halves)).parts]
        self._response = np.concatenate([half.response for half in halves])
        side = np.repeat(np.arange(len(halves)), maps.components)
        self._share = (side[:, None] != side) / 2 if len(halves) > 1 else np.ones((side.size,) * 2)
        self._index = maps.condense(self._layout.index.reshape(-1, *maps.mode_counts.shape))

        self._covariance = np.zeros((side.size * self._pixels.size,) * 2)
        self._inverse = np.zeros_like(self._covariance)
        size = len(self._inverse) // len(halves)
        for n, half in enumerate(halves):
            own = (slice(n * size, (n + 1) * size),) * 2
            self._covariance[own] = self._data_covariance(half)
            self._inverse[own] = self._inverted(self._covariance[own], half)
        if len(halves) > 1:
            self._covariance[:size, size:] = self._data_covariance(problem)
            self._covariance[size:, :size] = self._covariance[:size, size:].T

    def moments(self) -> BiasAndFisher:
        layout, inverse, split = self._layout, self._inverse, len(self._problem.halves) > 1
        through = inverse @ self._covariance
        response, scatter = np.zeros((2, *layout.membership.shape))
        for row in track(range(len(layout)), "bands"):
            statistic = self._statistic(row)
            response[row] = self._shells(statistic)
            if split:
                scatter[row] = self._shells(through @ statistic @ through.T, self._share)
        fisher = layout.by_parameter(response)
        bias = layout.membership @ self._shells(through @ inverse, self._share)
        covariance = layout.by_parameter(scatter) if split else fisher
        self._covariance = np.empty((0, 0))
        zero = np.zeros_like(fisher)
        return BiasAndFisher(bias, fisher, response, covariance, zero, zero, self._measure)

    def _measure(self, data: Array) -> Measure:
        values = self._on_pixels(data)
        weighted = self._inverse @ values
        power = self._layout.membership @ self._shells(np.outer(weighted, weighted), self._share)
        dof = sum(half.form.dof for half in self._problem.halves)
        return power, GoodnessOfFit(float(values @ weighted), dof), _DIRECT

    def _data_covariance(self, problem: BandProblem) -> Array:
        """That of its first half with its last."""
        maps, count = problem.model.space, self._pixels.size
        matrix = np.zeros((maps.components, count) * 2)
        for (_, rows), (_, columns) in product(maps.parts, repeat=2):
            matrix[rows, :, columns] = self._pairs.block(problem.mode_covariance[rows, columns])
        for a, b in np.ndindex(maps.components, maps.components):
            white = np.broadcast_to(problem.white_covariance(a, b), maps.pixel_shape)
            matrix[a, :, b] += np.diag(self._on_pixels(white))
        return matrix.reshape(maps.components * count, -1)

    def _inverted(self, covariance: Array, half: BandProblem) -> Array:
        """C^-1 among the observed values, with the templates marginalised; 0 for other values."""
        observed = np.flatnonzero(self._on_pixels(half.model.observed))
        free = half.form.free.templates[:, half.model.observed.ravel()]
        root = _whitening(covariance[np.ix_(observed, observed)], free)(np.eye(observed.size))
        inverse = np.zeros_like(covariance)
        inverse[np.ix_(observed, observed)] = root.T @ root
        return inverse

    def _statistic(self, row: int) -> Array:
        """W A W for one parameter, from those blocks of A that are not 0."""
        spectrum, inverse = self._layout.spectrum[row], self._inverse
        modes = self._unit(spectrum) * self._share[..., None] * (self._index[spectrum] == row)
        half = np.zeros_like(inverse)
        for rows, columns in combinations_with_replacement(self._channels, 2):
            if modes[rows, columns].any():
                block = self._pairs.block(modes[rows, columns] / (2 if rows == columns else 1))
                left, right = inverse[self._values(rows)], inverse[self._values(columns)]
                half += left.T @ (block.reshape(len(left), -1) @ right)
        return half + half.T

    def _shells(self, matrix: Array, share: Array | None = None) -> Array:
        """Half the trace of a symmetric matrix times L P L' of each shell, or a `share` of it."""
        count, layout = self._pixels.size, self._layout
        traces = np.zeros((*self._share.shape, self._index.shape[1]))
        for rows, columns in combinations_with_replacement(self._channels, 2):
            block = matrix[self._values(rows), self._values(columns)]
            if self._share[rows, columns].any():
                found = self._pairs.traces(block.reshape(-1, count, block.shape[1] // count, count))
                traces[rows, columns], traces[columns, rows] = found, found.swapaxes(0, 1)
        traces *= 1.0 if share is None else share[..., None]
        units = map(self._unit, range(len(layout.pairs)))
        return layout.condensed_totals(np.array([np.sum(x * traces, (0, 1)) / 2 for x in units]))

    def _unit(self, spectrum: int) -> Array:
        """L P L' in each mode, for all the modes of a spectrum."""
        f, g = self._layout.pairs[spectrum]
        unit = self._response[:, f, None] * self._response[:, g]
        return unit if f == g else unit + unit.swapaxes(0, 1)

    def _values(self, components: slice) -> slice:
        return slice(components.start * self._pixels.size, components.stop * self._pixels.size)

    def _on_pixels(self, maps: Array) -> Array:
        return maps.reshape(-1, self._problem.model.space.pixel_count)[:, self._pixels].ravel()


def _by_modes(problem: BandProblem) -> BiasAndFisher:
    """From a dense L, with a column for each mode."""
    layout, (factors, halves) = problem.layout, _factors(problem)
    index = np.repeat(layout.on_components(layout.index).ravel(), 2)
    response = np.zeros((2, *layout.membership.shape))

    def as_modes(rows: Array) -> Array:
        return np.ascontiguousarray(rows).view(complex).reshape(-1, *layout.space.mode_shape)

    for group in track(np.unique(layout.group).tolist(), "bands"):
        members = np.flatnonzero(layout.group == group)
        autos = np.unique(layout.autos[:, members])
        # Where one field has modes that another lacks, those of the other are left at 0.
        places = np.flatnonzero(np.repeat(layout.modes_of(group), 2))
        stride = layout.crossed * 2 * layout.space.mode_counts.size
        size = max(_BLOCK_ELEMENTS // (index.size * autos.size * len(factors)), 16)
        for block in np.split(places, range(size, places.size, size)):
            images: dict[int, Any] = {}
            for auto in autos:
                columns = block + stride * layout.spectrum[auto]
                own = index[columns] == auto
                images[auto] = [as_modes((x[:, columns] * own).T @ y) for y, x in factors]
            problem.add_rows(response, members, images)
    traces = [layout.half_products(as_modes(x), as_modes(y)) for x, y in factors]
    bias = layout.membership @ problem.mean_image(np.array(traces))
    fisher, scatter = layout.by_parameter(response)

    def measure(data: Array) -> Measure:
        """With the stored factors, a map needs no solve."""
        modes, chi2, dof = [], 0.0, 0
        for (half, root, whiten), each in zip(halves, np.split(data, len(halves)), strict=True):
            white = whiten(each[half.model.observed])
            modes.append(as_modes(white @ root)[0])
            chi2, dof = chi2 + float(white @ white), dof + half.form.dof
        power = layout.membership @ layout.half_products(modes[0], modes[-1])
        return power, GoodnessOfFit(chi2, dof), _DIRECT

    return BiasAndFisher(bias, fisher, response[0], scatter, 0 * fisher, 0 * fisher, measure)


def _factors(problem: BandProblem) -> tuple[list[tuple[Array, Array]], list[_Whitened]]:
    """X and Y with X' Y the matrix of each of the problem's images; and each map's own factors.

    Their columns are the modes' real and imaginary parts.
    """
    if not isinstance(problem, SplitProblem):
        whole = _whitened(problem)
        return [(whole[1], whole[1])], [whole]
    halves = [_whitened(half) for half in problem.halves]
    (_, first, whiten_first), (_, second, whiten_second) = halves
    observed = problem.halves[0].model.observed
    shared = np.array([problem.shared(1, unit)[observed] for unit in _units(problem.halves[1])])
    shared = whiten_first(whiten_second(shared).T)
    crossed = [(first, shared @ second), (second, shared.T @ first)]
    return [*crossed, (first, first), (second, second)], halves


def _whitened(problem: BandProblem) -> _Whitened:
    model, observed = problem.model, problem.model.observed
    count, columns = _sizes(problem)
    response = np.empty((count, columns))
    for row, unit in enumerate(_units(problem)):
        response[row] = as_real_vector(problem.predict_adjoint(unit))
    if problem.has_own_response or not isinstance(model.noise, PixelNoise):
        covariance = np.array([model.data_covariance(unit)[observed] for unit in _units(problem)])
    else:
        covariance = response @ response.T
        covariance[np.diag_indices(count)] += model.noise.variance[observed]
    whiten = _whitening(covariance, problem.form.free.templates[:, observed.ravel()])
    return problem, whiten(response), whiten


def _whitening(covariance: Array, free: Array) -> ArrayFunction:
    """W, with W' W the inverse once the templates `free` are marginalised. It spoils the matrix."""
    try:
        factor = cholesky(covariance.T, lower=True, overwrite_a=True)
    except LinAlgError:
        raise InputError("The data's covariance is singular: give the noise a floor.") from None
    templates = np.linalg.qr(solve_triangular(factor, free.T, lower=True))[0]

    def whiten(values: Array) -> Array:
        root = solve_triangular(factor, values, lower=True, check_finite=False)
        if free.size:
            root -= templates @ (templates.T @ root)
        return root

    return whiten


def _units(problem: BandProblem) -> Iterator[Array]:
    for pixel in np.flatnonzero(problem.model.observed):
        unit = np.zeros(problem.model.data_shape)
        unit.flat[pixel] = 1.0
        yield unit
