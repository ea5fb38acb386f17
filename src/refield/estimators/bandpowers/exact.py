"""Bias and Fisher matrix by dense algebra, for small maps."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular

from refield.estimators.bandpowers.problem import BandProblem, BiasAndFisher, Measure, Method
from refield.estimators.bandpowers.splits import SplitProblem
from refield.model.goodness import GoodnessOfFit
from refield.operators.noise import PixelNoise
from refield.solvers.result import Convergence, Status
from refield.support.arrays import Array, ArrayFunction, as_real_vector
from refield.support.errors import InputError

#: Observed values times modes: about 3 GB, and minutes.
MOST_ELEMENTS = 1.5e8
_BLOCK_ELEMENTS = 2**23
_DIRECT = Convergence("cholesky", Status.CONVERGED, 0, "error", 0.0, 0.0)
# A problem, W L, and the function W on columns of data. W' W is C^-1, without the free modes.
_Whitened = tuple[BandProblem, Array, ArrayFunction]


@dataclass(frozen=True)
class Exact(Method):
    """b_a = tr(P_a G) / 2 and F_ab = tr(P_a G P_b G) / 2, at a cost of pixels cubed."""

    name = "exact"

    def calibrate(self, problem: BandProblem, rng: np.random.Generator) -> BiasAndFisher:
        layout, (factors, halves) = problem.layout, _factors(problem)
        index = np.repeat(layout.on_components(layout.index).ravel(), 2)
        response = np.zeros((2, *layout.membership.shape))

        def as_modes(rows: Array) -> Array:
            return np.ascontiguousarray(rows).view(complex).reshape(-1, *layout.space.mode_shape)

        for group in np.unique(layout.group):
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
        fisher, scatter = response @ layout.membership.T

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
    return [(first, first), (second, second), *crossed], halves


def _whitened(problem: BandProblem) -> _Whitened:
    model, observed = problem.model, problem.model.observed
    count, columns = int(observed.sum()), 2 * int(np.prod(problem.layout.space.mode_shape))
    if count * max(count, columns) > MOST_ELEMENTS:
        raise InputError(
            f"The exact method cannot hold {count} observed values by {columns} modes in "
            "memory. Use the default method, or a coarser map."
        )
    response = np.empty((count, columns))
    for row, unit in enumerate(_units(problem)):
        response[row] = as_real_vector(problem.predict_adjoint(unit))
    if problem.has_own_response or not isinstance(model.noise, PixelNoise):
        covariance = np.array([model.data_covariance(unit)[observed] for unit in _units(problem)])
    else:
        covariance = response @ response.T
        covariance[np.diag_indices(count)] += model.noise.variance[observed]
    try:
        factor = cholesky(covariance.T, lower=True, overwrite_a=True)
    except LinAlgError:
        raise InputError("The data's covariance is singular: give the noise a floor.") from None
    free = problem.form.free.templates[:, observed.ravel()]
    templates = np.linalg.qr(solve_triangular(factor, free.T, lower=True))[0]

    def whiten(values: Array) -> Array:
        root = solve_triangular(factor, values, lower=True, check_finite=False)
        if free.size:
            root -= templates @ (templates.T @ root)
        return root

    return problem, whiten(response), whiten


def _units(problem: BandProblem) -> Iterator[Array]:
    for pixel in np.flatnonzero(problem.model.observed):
        unit = np.zeros(problem.model.data_shape)
        unit.flat[pixel] = 1.0
        yield unit
