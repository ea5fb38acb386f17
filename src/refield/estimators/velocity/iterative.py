"""(O + fraction N)^-1 for large catalogues, without an n x n matrix."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve, cholesky, solve_triangular
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from refield.estimators.minimal_variance.covariances import Covariances
from refield.operators.velocity.covariance import VelocityCovariance
from refield.operators.velocity.modes import VelocityModes, cell_for_smoothing
from refield.solvers.linear import LinearSolver, LinearSystem
from refield.solvers.result import Solution
from refield.spectra.velocity import velocity_correlations
from refield.support.arrays import Array, ArrayFunction, divide_or_zero

# Finer cells bring O closer to the dense one, and are used where their box stays small.
_FINE_CELL, _CHEAP_CELLS = 3.0, 90
_NEAR_CELLS = 12
_MOST_NEIGHBOURS = 200
_LANDMARKS = 1000
# Added to the landmarks' own covariance, as a share of it, so that repeated objects do no harm.
_JITTER = 0.01
_SKETCHES = 6
#: Enough for solves that only measure errors and bias.
ROUGH_TOLERANCE = 0.03


class ImplicitCovariance:
    """O as an operator, and a low-rank Z with O close to Z' Z + diag(rest), to precondition it.

    `template` is a pattern in the data whose amplitude has unit variance; it may be zero.
    """

    def __init__(
        self, theory: VelocityCovariance, noise: Array, template: Array, smoothing: float
    ) -> None:
        self._template = template
        span = np.ptp(theory.positions, axis=0).max()
        cell = min(cell_for_smoothing(smoothing), max(span / _CHEAP_CELLS, _FINE_CELL))
        self._modes = VelocityModes(
            theory.positions, theory.spectrum, theory.growth_rate, cell=cell
        )
        self._near = _near_pairs(theory, self._modes.unresolved_spectrum, _NEAR_CELLS * cell)
        # Nystrom's approximation, on objects that are the likelier the better they are measured.
        odds = noise**-0.5
        count = min(_LANDMARKS, 1 + len(noise) // 4)
        chosen = np.random.default_rng(0).choice(len(noise), count, False, odds / odds.sum())
        rows = theory.with_objects(chosen)
        variance = rows[0, chosen[0]]
        root = cholesky(rows[:, chosen] + _JITTER * variance * np.eye(count), lower=True)
        rows = solve_triangular(root, rows, lower=True, overwrite_b=True, check_finite=False)
        self.rest = (variance - np.einsum("ij,ij->j", rows, rows)).clip(0)
        self.low_rank = np.vstack([rows, template])

    def __call__(self, y: Array) -> Array:
        near = self._near @ y + self._near.T @ y
        return self._modes.covariance(y) + near + self._template * (self._template @ y)


def _near_pairs(theory: VelocityCovariance, spectrum: ArrayFunction, reach: float) -> csr_array:
    """The covariance of neighbours from waves too short for the boxes; its upper triangle."""
    tree, count = KDTree(theory.positions), len(theory.positions)
    while reach > 0.01 and tree.count_neighbors(tree, reach) > _MOST_NEIGHBOURS * count:
        reach *= 0.7
    first, second = tree.query_pairs(reach, output_type="ndarray").T
    nodes = np.linspace(0, reach, 400)
    table = velocity_correlations(spectrum, nodes, growth_rate=theory.growth_rate)
    # Wendland's taper is positive definite, so that the matrix remains so.
    taper = (1 - nodes / reach) ** 4 * (1 + 4 * nodes / reach)

    # Both lines of sight and the separation lie in one plane, so distances fix all the angles.
    a, b = theory.distances[first], theory.distances[second]
    cosine = sum(axis[first] * axis[second] for axis in theory.directions.T)
    squared = sum((axis[first] - axis[second]) ** 2 for axis in theory.positions.T)
    along = divide_or_zero((b * cosine - a) * (b - a * cosine), squared).clip(-1, 1)
    r = np.sqrt(squared)
    values = along * np.interp(r, nodes, taper * table.parallel)
    values += (cosine - along) * np.interp(r, nodes, taper * table.perpendicular)
    return csr_array((values, (first, second)), shape=(count, count))


class IterativeInverse:
    """G = (O + fraction N)^-1, with N diagonal, by a preconditioned linear solver."""

    def __init__(
        self, signal: ImplicitCovariance, noise: Array, fraction: float, solver: LinearSolver
    ) -> None:
        self.fraction, self.noise = fraction, noise
        self._signal, self._solver = signal, solver
        self._diagonal = fraction * noise + signal.rest
        scaled = signal.low_rank / np.sqrt(self._diagonal)
        self._core = cho_factor(np.eye(len(scaled)) + scaled @ scaled.T)

    def solution(self, y: Array, *, rough: bool = False) -> Solution:
        """G y, and how the solve went."""
        added = self.fraction * self.noise
        system = LinearSystem(
            lambda a: self._signal(a) + added * a,
            np.array(y, float),
            self._precondition,
            lambda a: float(np.sqrt(self.noise @ a**2)),
            # The error that this bounds is an upper limit on that of any map.
            energy_scale=len(y),
        )
        solver = replace(self._solver, tolerance=ROUGH_TOLERANCE) if rough else self._solver
        return solver.solve(system)

    def solve_wiener(self, y: Array) -> Array:
        """(O + N)^-1 y."""
        return (self if self.fraction == 1 else self._wiener).solution(y).x

    def sketch(self, columns: Array, prior: Array) -> Covariances:
        """The variances of a few random sums of the elements that have these X' and S."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (_SKETCHES, len(prior)))
        sums = signs @ columns.T
        weights = np.stack([self.solution(each, rough=True).x for each in sums])
        return Covariances.of_filter(
            np.sum(signs @ prior * signs, axis=1),
            np.sum(sums * weights, axis=1),
            weights**2 @ self.noise,
            self.fraction,
        )

    @cached_property
    def _wiener(self) -> "IterativeInverse":
        return IterativeInverse(self._signal, self.noise, 1.0, self._solver)

    def _precondition(self, residual: Array) -> Array:
        """Woodbury's inverse of the approximate O + fraction N."""
        low_rank, scaled = self._signal.low_rank, residual / self._diagonal
        inner = cho_solve(self._core, low_rank @ scaled, check_finite=False)
        return scaled - inner @ low_rank / self._diagonal
