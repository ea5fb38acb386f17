"""Least squares without a spectrum: the COBE filter, and Tikhonov and ridge regularisation."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from refield.estimators.spectrum_free.alpha import PROBES, check_alpha, choose_alpha
from refield.operators.noise import Noise, PixelNoise, restrict_noise
from refield.operators.pixel_model import PixelModel
from refield.operators.pixels import observed_pixels
from refield.operators.responses import Beam, Blur, as_response
from refield.solvers.by_name import linear_solver
from refield.solvers.conjugate_gradient import ConjugateGradient
from refield.solvers.linear import LinearSolver, LinearSystem
from refield.solvers.result import Convergence, Solution
from refield.spaces.arguments import checked, on_space
from refield.spaces.space import Space
from refield.support.arrays import Array, ArrayFunction, divide_or_zero, dot
from refield.support.errors import InputError, warn
from refield.support.objects import PublicObject
from refield.support.sampling import root_mean_square

# A pixel is undetermined if more than this of a unit random field is lost in it.
_LOST = 1e-6
_PROBE_TOLERANCE = 1e-10


@dataclass(frozen=True)
class LinearMapFit(PublicObject):
    """A map that is linear in the data."""

    map: Array = field(repr=False)
    #: The weight of the penalty, as given or as chosen; 0 for the COBE filter.
    alpha: float
    #: (d - R s)' N^-1 (d - R s).
    chi2: float
    convergence: Convergence
    _filter_noise: Callable[[np.random.Generator], Array] = field(repr=False)

    def std(self, samples: int = 100, *, rng: np.random.Generator | None = None) -> Array:
        """The scatter that noise causes in each pixel. It leaves out the bias of any penalty."""
        return root_mean_square(self._filter_noise, samples, rng)


@dataclass(frozen=True)
class CobeFit(LinearMapFit):
    """The maximum-likelihood map."""

    #: True where the data fix the pixel's value. Elsewhere `map` and `std` are one choice of many.
    determined: Array = field(repr=False)


class _NormalEquations:
    """(R' N^-1 R + alpha G' G) s = R' N^-1 d, where G is the identity unless it is set."""

    def __init__(
        self,
        data: Array,
        space: Space,
        noise: Noise | Array | float,
        mask: Array | None,
        solver: LinearSolver,
        **options: Any,
    ) -> None:
        self.noise, observed = restrict_noise(noise, observed_pixels(data, mask))
        self.model = PixelModel(space, observed, **options)
        self.data, self.solver = self.model.observe(data, "data"), solver
        self.white = isinstance(self.noise, PixelNoise)
        if not (self.noise.variance[observed].all() if self.white else observed.all()):
            raise InputError(
                "Least squares needs N^-1, which noise-free pixels and masked coloured noise do "
                "not have. The Wiener filter takes both."
            )
        self.weight = self.model.lumped(divide_or_zero(1.0, self.noise.variance))
        self.penalty: ArrayFunction = np.copy
        #: G' G for each mode, where a penalty is a function of k.
        self.penalty_gain: Array | None = None

    def source(self, data: Array) -> Array:
        return self.model.adjoint(self.noise.solve(data))

    def system(self, rhs: Array, alpha: float) -> LinearSystem:
        def operator(s: Array) -> Array:
            return self.source(self.model.forward(s)) + alpha * self.penalty(s)

        return LinearSystem(operator, rhs, self._preconditioner(alpha))

    def solve(self, data: Array, alpha: float) -> Solution:
        return self.solver.solve(self.system(self.source(data), alpha))

    def fit(self, alpha: float) -> LinearMapFit:
        def filter_noise(rng: np.random.Generator) -> Array:
            return self.model.padding.crop(self.solve(self.noise.sample(rng=rng), alpha).x)

        solution = self.solve(self.data, alpha)
        misfit = self.data - self.model.forward(solution.x)
        chi2 = dot(misfit, self.noise.solve(misfit))
        crop = self.model.padding.crop(solution.x)
        return LinearMapFit(crop, alpha, chi2, solution.convergence, filter_noise)

    def _preconditioner(self, alpha: float) -> ArrayFunction:
        if self.model.diagonal and self.white and self.penalty is np.copy:
            inverse = divide_or_zero(1.0, self.weight + alpha)
            return lambda residual: inverse * residual
        if alpha and not self.model.space.curved:
            data_weight = self.weight.mean() * (self.model.blur.gain**2 if self.model.blur else 1.0)
            penalty = 1.0 if self.penalty_gain is None else self.penalty_gain
            return self.model.space.transform(
                divide_or_zero(1.0, data_weight + alpha * penalty)
            ).convolve
        # Any other would change which of a singular system's solutions is found.
        return np.copy


@checked(beam=on_space)
def cobe_filter(
    data: Array,
    space: Space,
    *,
    noise: Noise | Array | float,
    mask: Array | None = None,
    beam: Beam | None = None,
    response: Any = None,
    periodic: bool = True,
    solver: str | LinearSolver | None = None,
    tolerance: float | None = None,
    rng: np.random.Generator | None = None,
) -> CobeFit:
    """The maximum-likelihood map (R' N^-1 R)^-1 R' N^-1 d, which needs no spectrum.

    This is eq. 25 of Kitaura and Ensslin (2008). Where the matrix is singular the result is
    the solution of least norm: 0 in pixels that no datum sees. A warning says if a pixel
    that is seen is not determined.

    Parameters
    ----------
    data : array
        The map, of the space's shape, or whatever `response` produces. NaN and UNSEEN
        pixels are masked.
    space : Grid, Sphere or PlateCarree
        The pixels of the field.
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
    solver : str or solver
        A solver or its name; conjugate gradients by default.
    tolerance : float
        The relative error that the solver may leave in the map; 1e-4 by default.
    rng : numpy.random.Generator
        It draws the random field that finds the `determined` pixels. The map does not
        depend on it.

    Returns
    -------
    CobeFit
        `map`, of the space's shape; `determined`, true in the pixels on which all solutions
        agree; `std(samples, rng=)`, the scatter that noise causes; `chi2` and
        `convergence`.

    Raises
    ------
    ConvergenceError
        If the response all but erases some modes, as a wide beam does, either this or the
        warning results. Use `tikhonov` then.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((32, 32), size=100.0)
    >>> spectrum = rf.spectra.matern(amplitude=100.0, knee=0.2, index=-3)
    >>> truth = rf.mocks.gaussian_field(grid, spectrum, rng=rng)
    >>> data = truth + rng.normal(0, 0.3, grid.shape)
    >>> np.allclose(rf.cobe_filter(data, grid, noise=0.3, rng=rng).map, data, atol=1e-3)
    True
    """
    chosen = linear_solver(solver, tolerance=tolerance)
    equations = _NormalEquations(
        data, space, noise, mask, chosen, beam=beam, response=response, periodic=periodic
    )
    fit, model = equations.fit(0.0), equations.model
    probe = np.random.default_rng(rng).standard_normal(model.input_shape)
    system = equations.system(equations.source(model.forward(probe)), 0.0)
    patience = 10 * fit.convergence.iterations + 100
    prober = ConjugateGradient(tolerance=_PROBE_TOLERANCE, max_iterations=patience, strict=False)
    lost = model.padding.crop(np.abs(prober.solve(system).x - probe) > _LOST)
    has_data = model.padding.crop(system.rhs != 0)
    if (count := np.sum(lost & has_data)) and fit.convergence.converged:
        warn(
            f"The data do not determine {count} of the pixels that they see: R' N^-1 R is "
            "singular, or nearly so. The map is the solution of least norm."
        )
    return CobeFit(**vars(fit), determined=has_data & ~lost)


@checked(beam=on_space)
def tikhonov(
    data: Array,
    space: Space,
    *,
    noise: Noise | Array | float = 1.0,
    alpha: float | None = None,
    penalty: Any = None,
    mask: Array | None = None,
    beam: Beam | None = None,
    response: Any = None,
    periodic: bool = True,
    solver: str | LinearSolver | None = None,
    tolerance: float | None = None,
    rng: np.random.Generator | None = None,
) -> LinearMapFit:
    """A regularised least-squares map, which needs no spectrum.

    It minimises ``chi^2 + alpha |G s|^2`` (Kitaura and Ensslin 2008, eqs. 18 and 19).

    Parameters
    ----------
    data : array
        The map, of the space's shape, or whatever `response` produces. NaN and UNSEEN
        pixels are masked.
    space : Grid, Sphere or PlateCarree
        The pixels of the field.
    noise : float, array or Noise
        The standard deviation of each pixel, in the unit of the data; or a noise
        covariance.
    alpha : float
        The weight of the penalty. If None, it maximises the evidence, which needs the true
        noise and draws probes from `rng`.
    penalty : Operator, matrix or function
        G, which makes this ridge regression: an `Operator`, a matrix, or on a grid a
        function of k, such as ``lambda k: k`` for the gradient. By default G is the
        identity. A function of k treats the grid as periodic.
    mask : array
        1 where there is data, of the shape of the pixels. Nothing under the mask has any
        effect.
    beam : float or function
        The FWHM of a Gaussian, in the grid's unit or in radians; or a function of k or l.
    response : Operator, matrix or LinearOperator
        What acts on the map after the beam.
    periodic : bool
        If false, a grid is padded so that opposite edges are independent.
    solver : str or solver
        A solver or its name; conjugate gradients by default.
    tolerance : float
        The relative error that the solver may leave in the map; 1e-4 by default.
    rng : numpy.random.Generator
        The source of randomness; without it, every call differs.

    Returns
    -------
    LinearMapFit
        `map`, of the space's shape; `alpha`, as given or as chosen; `std(samples, rng=)`,
        the scatter that noise causes, without the penalty's bias; `chi2` and `convergence`.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((32, 32), size=100.0)
    >>> spectrum = rf.spectra.matern(amplitude=100.0, knee=0.2, index=-3)
    >>> truth = rf.mocks.gaussian_field(grid, spectrum, rng=rng)
    >>> data = truth + rng.normal(0, 0.3, grid.shape)
    >>> fit = rf.tikhonov(data, grid, noise=0.3, penalty=lambda k: k, rng=rng)
    >>> rf.validation.rms_error(fit.map, truth) < 0.3
    True
    """
    check_alpha(alpha)
    chosen = linear_solver(solver, tolerance=tolerance)
    equations = _NormalEquations(
        data, space, noise, mask, chosen, beam=beam, response=response, periodic=periodic
    )
    if penalty is not None:
        _set_penalty(equations, penalty)
    return equations.fit(alpha or _best_alpha(equations, np.random.default_rng(rng)))


def _set_penalty(equations: _NormalEquations, penalty: Any) -> None:
    space = equations.model.space
    if hasattr(penalty, "shape") or hasattr(penalty, "input_shape"):
        operator = as_response(penalty, space)
        equations.penalty = lambda s: operator.adjoint(operator.forward(s))
    elif callable(penalty) and not space.curved:
        equations.penalty_gain = Blur(space, penalty).gain ** 2
        equations.penalty = space.transform(equations.penalty_gain).convolve
    else:
        raise InputError("A penalty must be an Operator, a matrix or, on a grid, a function of k.")


def _best_alpha(equations: _NormalEquations, rng: np.random.Generator) -> float:
    model, noise = equations.model, equations.noise
    probes = [noise.sample(rng=rng) for _ in range(PROBES)]
    if equations.white:  # Signs have the same covariance, and give a diagonal's trace exactly.
        probes = [np.sign(probe) * np.sqrt(noise.variance) for probe in probes]
    gain = equations.penalty_gain
    unpenalised = 0.0 if gain is None else float(np.sum(model.space.mode_counts * (gain == 0)))

    def balance(alpha: float) -> tuple[float, float]:
        s = equations.solve(equations.data, alpha).x
        good = np.mean([dot(equations.source(n), equations.solve(n, alpha).x) for n in probes])
        return alpha * dot(s, equations.penalty(s)), float(good) - unpenalised

    white = rng.standard_normal(model.input_shape)
    data_weight = dot(white, equations.source(model.forward(white)))
    if not (data_weight and (penalised := dot(white, equations.penalty(white)))):
        raise InputError("The response or the penalty is zero, so that alpha has no effect.")
    return choose_alpha(balance, data_weight / penalised)
