"""The most probable density under a Gaussian prior and a Poisson likelihood."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from refield.estimators.density.counts import DensityFit, density_padding, observe_counts
from refield.operators.density.bias import bias_gain
from refield.operators.gaussian_prior import GaussianPrior
from refield.operators.operator import Operator
from refield.operators.pixels import broadcast_pixels
from refield.operators.preconditioners.instant import uniform_inverse
from refield.operators.responses import as_response
from refield.solvers.by_name import minimiser
from refield.solvers.iteration import BreakdownError, IterativeSolver, Step
from refield.solvers.nonlinear import Expansion, Minimiser
from refield.solvers.result import Solution, Status
from refield.spaces.arguments import checked
from refield.spaces.padding import Padding
from refield.spaces.space import Space
from refield.spectra.cells import cell_power
from refield.spectra.evaluate import Spectrum
from refield.support.arrays import Array, ArrayFunction, divide_or_zero, dot, norm
from refield.support.errors import InputError

# The first penalty, as a multiple of the curvature of prior and likelihood in a cell.
_PENALTY = 3.0
# It grows by this factor whenever an update fails to halve the violation of the constraint.
_GROWTH = 2.0
_INNER_RESIDUAL = 0.3


@checked()
def gapmap(
    counts: Array,
    space: Space,
    spectrum: Spectrum,
    *,
    completeness: Array | float = 1.0,
    mean_count: float | None = None,
    mask: Array | None = None,
    bias: float | ArrayFunction = 1.0,
    response: Any = None,
    background: Array | float = 0.0,
    pixel_window: bool = False,
    periodic: bool = True,
    solver: str | Minimiser | None = None,
    tolerance: float | None = None,
) -> DensityFit:
    """The most probable density under a Gaussian prior and Poisson noise (GAPMAP).

    It minimises delta' S^-1 delta / 2 + sum(lambda - N ln lambda), subject to lambda >= 0,
    where the expected counts are lambda = w R n (1 + b delta) + c. The problem is convex.
    Where no lambda is 0, its minimum solves eq. 24 of Kitaura and Ensslin (2008) and eq. 10
    of Kitaura, Jasche and Metcalf (2010).

    Parameters
    ----------
    counts : array
        N, background included, in the shape that `response` produces.
    space : Grid, Sphere or PlateCarree
        The pixels of the field.
    spectrum : function or table
        P(k) in (Mpc/h)^3, or C_l, of the matter's delta, and not of its logarithm.
    completeness : float or array
        The share w of each cell's galaxies that the survey sees; 0 where it has no data.
    mean_count : float
        The mean number n of galaxies in a cell of completeness 1; by default sum N / sum w.
    mask : array
        1 where there is data, of the shape of the pixels. Nothing under the mask has any
        effect.
    bias : float or function
        The linear bias b: a number, or a function of k.
    response : Operator, matrix or LinearOperator
        R, such as a blur: an `Operator`, a matrix or a SciPy `LinearOperator`.
    background : float or array
        The expected counts c that do not come from the field.
    pixel_window : bool
        Take `spectrum` to be that of a continuous field, of which the cells hold averages.
    periodic : bool
        If false, a grid is padded so that opposite edges are independent.
    solver : str or solver
        The `Minimiser`, or its name, that works between updates of the constraint's
        multipliers.
    tolerance : float
        The relative error that the solver may leave in the map; 1e-4 by default.

    Returns
    -------
    DensityFit
        `delta`, of the space's shape; `mean_count`; and the solver's `convergence`.

    Raises
    ------
    ConvergenceError
        If the solver does not reach the tolerance.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((8, 8, 8), size=160.0)
    >>> spectrum = rf.spectra.matern(amplitude=2e4, knee=0.08, index=-3)
    >>> delta = rf.mocks.lognormal_field(grid, spectrum, rng=rng)
    >>> counts = rf.mocks.poisson_counts(delta, grid, mean_count=8, rng=rng)
    >>> rf.gapmap(counts, grid, spectrum).delta.shape
    (8, 8, 8)
    """
    method = minimiser(solver, tolerance=tolerance)
    padding = density_padding(space, spectrum, periodic)
    operator = None if response is None else as_response(response, space)
    shape = operator.output_shape if operator else space.shape
    observed = observe_counts(counts, shape, completeness=completeness, mask=mask)
    throughput = operator.forward(np.ones(space.shape)) if operator else np.ones(())
    if throughput.min() < -1e-9 * throughput.max() or throughput.max() <= 0:
        raise InputError("The response must give a uniform density counts that are not negative.")
    exposure = observed.completeness * np.where(throughput > 1e-9 * throughput.max(), throughput, 0)
    background = np.where(exposure > 0, broadcast_pixels(background, shape, "background"), 0.0)
    if not np.all(np.isfinite(background) & (background >= 0)):
        raise InputError("The background must be finite and not negative.")
    if mean_count is None and background.any():
        mean_count = float(observed.counts[exposure > 0].sum() - background.sum()) / exposure.sum()
        if not mean_count > 0:
            raise InputError("The background exceeds the counts, so give the mean count.")
    mean_count = replace(observed, completeness=exposure).mean_count(mean_count)
    exposure *= mean_count

    outer = padding.outer
    prior = GaussianPrior.of_spectrum(
        outer, cell_power(outer, spectrum) if pixel_window else spectrum
    )
    real = np.float32 if method.tolerance >= 1e-3 and operator is None else np.float64
    model = _RelativeRate(padding, prior.amplitude * bias_gain(outer, bias), operator, throughput)
    arrays = (observed.counts, exposure, 1 + divide_or_zero(background, exposure))
    problem = _Lagrangian(model, *(model.extend(each.astype(real)) for each in arrays))
    del observed, exposure, background, arrays
    solution = _Multipliers.around(method).solve(problem, prior)
    delta = padding.crop(prior.field(solution.x)).astype(float)
    return DensityFit(delta, mean_count, solution.convergence)


class _RelativeRate:
    """L x: what the white modes add to lambda, in units of the exposure w R n."""

    def __init__(
        self, padding: Padding[Space], gain: Array, response: Operator | None, throughput: Array
    ) -> None:
        self.space, self.gain = padding.outer, gain
        self._padding, self._response = padding, response
        self._transform = self.space.transform(gain)
        self._scale = divide_or_zero(1.0, throughput)

    def extend(self, data: Array) -> Array:
        """Without a response, data are padded in place of cropping every field."""
        return data if self._response else self._padding.embed(data)

    def forward(self, x: Array) -> Array:
        field = self._transform.to_field(x)
        if self._response is None:
            return field
        return self._scale * self._response.forward(self._padding.crop(field))

    def adjoint(self, y: Array) -> Array:
        if self._response is not None:
            y = self._padding.embed(self._response.adjoint(self._scale * y))
        return self._transform.to_modes(y)

    def weigh(self, x: Array, weights: Array) -> Array:
        if self._response is None:
            return self._transform.weigh(x, weights)
        return self.adjoint(weights * self.forward(x))


class _Lagrangian:
    """|x|^2 / 2 + the minimum over z >= 0 of e z - N ln z + penalty (z - v)^2 / 2.

    Here v = L x + offset + shift. The objective is smooth and finite for every x, and has the
    constrained minimum as its own once `shift` is the multiplier over the penalty.
    """

    def __init__(self, model: _RelativeRate, counts: Array, exposure: Array, offset: Array) -> None:
        self.model, self.real = model, exposure.dtype
        self._exposure, self._offset = exposure, offset
        variance = model.space.pixel_variance(model.gain**2) or 1.0
        self._penalty = _PENALTY * (1 / variance + np.minimum(exposure, counts)) * (exposure > 0)
        self._threshold = divide_or_zero(exposure, self._penalty)
        self._gap = np.inf
        self._occupied = np.flatnonzero((counts > 0) & (exposure > 0))
        self._occupied_counts = counts.flat[self._occupied].astype(float)
        self._shift = np.zeros_like(exposure)

    def __call__(self, x: Array) -> Expansion:
        v = self.model.forward(x) + self._offset + self._shift
        z, weights = self._nearest(v)
        v -= z
        pull = self._penalty * v
        value = dot(x, x) / 2 + np.sum(self._exposure * z + pull * v / 2, dtype=float)
        value -= dot(self._occupied_counts, np.log(z.flat[self._occupied], dtype=float))

        def curvature(direction: Array) -> Array:
            product = self.model.weigh(direction, weights)
            product += direction
            return product

        inverse = uniform_inverse(self.model.gain, float(weights.mean()), self.real)
        return Expansion(
            float(value), self.model.adjoint(pull) + x, curvature, lambda r: inverse * r
        )

    def update_multipliers(self, x: Array) -> float:
        """Returns how far lambda is from its constrained value, relative to L x."""
        field = self.model.forward(x)
        v = field + self._offset + self._shift
        shift = (v - self._nearest(v)[0]) * (self._penalty > 0)
        gap = norm(shift - self._shift) / (norm(field) or 1.0)
        self._shift = shift
        if gap > self._gap / 2 and gap > 100 * np.finfo(self.real).eps:
            self._penalty *= _GROWTH
            self._threshold /= _GROWTH
            self._shift /= _GROWTH
        self._gap = gap
        return gap

    def _nearest(self, v: Array) -> tuple[Array, Array]:
        """The minimising z, and the curvature with respect to v."""
        free = v - self._threshold
        z, weights = np.maximum(free, 0), self._penalty * (free < 0)
        t, penalty = free.flat[self._occupied].astype(float), self._penalty.flat[self._occupied]
        root = np.sqrt(t**2 + 4 * self._occupied_counts / penalty)
        lift = 2 * self._occupied_counts / penalty / (root + np.abs(t))
        z.flat[self._occupied] = np.maximum(t, 0) + lift
        weights.flat[self._occupied] = penalty * (np.maximum(-t, 0) + lift) / root
        return z, weights


@dataclass(frozen=True, kw_only=True)
class _Multipliers(IterativeSolver):
    """The method of multipliers: rough minimisations, each followed by an update."""

    name = "multipliers"

    inner: Minimiser

    @classmethod
    def around(cls, inner: Minimiser) -> "_Multipliers":
        shared = ("tolerance", "rule", "max_iterations", "strict", "callback")
        return cls(inner=inner, **{key: getattr(inner, key) for key in shared})

    def solve(self, problem: _Lagrangian, prior: GaussianPrior) -> Solution:
        counts: Counter[str] = Counter()
        start = prior.zeros().astype(np.result_type(problem.real, np.complex64))
        return self._run(self._steps(problem, start, prior, counts), start, counts)

    def _steps(
        self, problem: _Lagrangian, x: Array, prior: GaussianPrior, counts: Counter[str]
    ) -> Iterator[Step]:
        inner = replace(
            self.inner, rule="residual", tolerance=_INNER_RESIDUAL, strict=False, callback=None
        )
        while True:
            solution = inner.minimise(problem, x, norm=prior.field_norm)
            counts.update(solution.convergence.counts)
            if solution.convergence.status in (Status.BREAKDOWN, Status.DIVERGED):
                raise BreakdownError(str(solution.convergence))
            step = prior.field_norm(solution.x - x) / (prior.field_norm(solution.x) or 1.0)
            x = solution.x
            gap = problem.update_multipliers(x)
            yield Step(x, step, gap, float(solution.convergence.history["energy"].sum()))
