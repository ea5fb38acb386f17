"""The most probable log density under a lognormal prior (Kitaura, Jasche and Metcalf 2010)."""

import math
import os
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from refield.estimators.density.counts import DensityFit, density_padding, observe_counts
from refield.estimators.density.sampling import DensityPosterior, sample_density
from refield.operators.density.bias import (
    Bias,
    PowerLawBias,
    as_local,
    bias_gain,
    padded_bias,
    soft_floor,
)
from refield.operators.density.data_terms import DataTerm, LocalData, PowerLawCounts, ResponseData
from refield.operators.density.joint_posterior import DensityTarget, JointTarget, Unknowns
from refield.operators.density.lognormal_posterior import LognormalPosterior, LognormalPrior
from refield.operators.density.sampled_spectrum import SampledSpectrum
from refield.operators.likelihoods import GaussianLikelihood, PoissonLikelihood
from refield.operators.noise import restrict_noise
from refield.operators.operator import FunctionOperator, Operator
from refield.operators.pixels import broadcast_pixels, observed_pixels, require_observed
from refield.operators.responses import as_response
from refield.sampling.driver import Checkpoint
from refield.solvers.by_name import minimiser
from refield.solvers.conjugate_gradient import ConjugateGradient
from refield.solvers.linear import LinearSystem
from refield.solvers.nonlinear import Minimiser
from refield.spaces.arguments import checked
from refield.spaces.bands import Bands
from refield.spaces.space import Space, check_shape
from refield.spectra.evaluate import Spectrum
from refield.spectra.lognormal import LognormalSpectrum
from refield.support.arrays import Array, divide_or_zero, norm
from refield.support.errors import InputError

# Single precision halves time and memory. It serves down to this tolerance, and while the data
# outweigh the prior by less than this factor.
_SINGLE_TOLERANCE = 1e-4
_SINGLE_STIFFNESS = 1e5
_START_RESIDUAL = 0.05


@dataclass(frozen=True)
class LognormalFit(DensityFit):
    """The maximum of the posterior of s = ln(1 + delta).

    `delta` is not a mean. Far from data it tends to exp(-variance / 2) - 1, not to 0, so it is
    too low where they are thin; `sample_posterior` gives an unbiased map, with errors.
    """

    log_density: Array = field(repr=False)
    posterior: LognormalPosterior = field(repr=False)
    white_modes: Array = field(repr=False)
    #: The bias, on the padded space if it is a map.
    bias: Bias = field(default=1.0, repr=False)
    #: Whether the mean count comes from these counts.
    fitted_mean: bool = False

    @property
    def spectrum(self) -> LognormalSpectrum:
        """The prior's spectrum, with the record of its repair."""
        return self.posterior.prior.spectrum

    @property
    def signature(self) -> list[Array]:
        """Arrays that change with the data or the model, but not with a solver's round-off."""
        prior = self.posterior.prior
        ripple = np.cos(np.arange(math.prod(prior.space.shape))).reshape(prior.space.shape)
        return [prior.spectrum.requested, self.posterior.data.gradient(prior.mean + ripple)]

    def sampled_spectrum(self, bands: Bands | None) -> SampledSpectrum | None:
        """The factors on this prior's spectrum that a chain is to sample, if any."""
        return SampledSpectrum(self.posterior, self.white_modes, bands) if bands else None

    def sample_posterior(
        self,
        samples: int = 100,
        *,
        chains: int = 2,
        burn_in: int = 40,
        keep: int = 0,
        bias_error: float = 0.0,
        bands: Bands | None = None,
        adjusted: bool = False,
        checkpoint: Checkpoint | str | os.PathLike[str] | None = None,
        rng: np.random.Generator | None = None,
    ) -> DensityPosterior:
        """Sample the posterior, for the mean density and its errors.

        The chains follow Langevin dynamics, and tune themselves. A mean count that was not
        given is marginalised.

        Parameters
        ----------
        samples : int
            The draws of each chain; at least 4.
        chains : int
            The number of independent chains. Each starts from its own draw of the Gaussian
            approximation.
        burn_in : int
            The steps that each chain spends on tuning, and discards.
        keep : int
            How many of the draws to store, evenly spaced. Unless all are kept, the moments
            of Langevin chains take in the states between the draws too.
        bias_error : float
            How well the bias is known, as a share of it. The bias is then marginalised,
            under a Gaussian prior of this width on its logarithm. This implies `adjusted`.
        bands : Bands
            Sample the spectrum too, in these bands of k or l. The given one is then only the
            start, and the shape within each band. This implies `adjusted`.
        adjusted : bool
            Use Hamiltonian Monte Carlo, whose Metropolis test makes it exact, at about
            three times the cost.
        checkpoint : Checkpoint or path
            A file from which an interrupted run resumes, to the same result.
        rng : numpy.random.Generator
            The source of randomness; without it, every call differs.

        Returns
        -------
        DensityPosterior
            The `mean` and `std` of delta, and `log_mean` and `log_std` of ln(1 + delta), of
            the space's shape; the stored `samples` of delta, along a first axis; the draws
            of other unknowns in `parameters`; the chains' `report`; and with `bands` the
            `spectrum`, whose `amplitudes` are the draws of P(k) over the given one.

        Examples
        --------
        >>> import numpy as np
        >>> import refield as rf
        >>> rng = np.random.default_rng(1)
        >>> grid = rf.Grid((8, 8, 8), size=160.0)
        >>> spectrum = rf.spectra.matern(amplitude=2e4, knee=0.08, index=-3)
        >>> delta = rf.mocks.lognormal_field(grid, spectrum, rng=rng)
        >>> counts = rf.mocks.poisson_counts(delta, grid, mean_count=8, rng=rng)
        >>> fit = rf.lognormal_map(counts, grid, spectrum)
        >>> fit.sample_posterior(50, keep=3, rng=rng).samples.shape
        (3, 8, 8, 8)
        """
        target = DensityTarget(self.posterior)
        if bias_error or bands:
            if np.isnan(self.mean_count):
                raise InputError("bias_error and bands are for counts, not for Gaussian noise.")
            unknowns = Unknowns(bias=bias_error, spectrum=self.sampled_spectrum(bands))
            target = JointTarget(self.posterior, self.bias, unknowns)
        posterior, _ = sample_density(
            target,
            self.white_modes,
            fitted_mean=self.mean_count if self.fitted_mean else None,
            samples=samples,
            chains=chains,
            burn_in=burn_in,
            keep=keep,
            adjusted=adjusted or target.nuisance_count > 0,
            problem=[*self.signature, float(bias_error), self.fitted_mean] if checkpoint else [],
            checkpoint=checkpoint,
            rng=rng,
        )
        return posterior


@checked()
def lognormal_map(
    counts: Array,
    space: Space,
    spectrum: Spectrum,
    *,
    completeness: Array | float = 1.0,
    mean_count: float | None = None,
    mask: Array | None = None,
    bias: Bias = 1.0,
    mean_field: Array | float | None = None,
    pixel_window: bool = False,
    periodic: bool = True,
    solver: str | Minimiser | None = None,
    tolerance: float | None = None,
) -> LognormalFit:
    """The most probable density under a lognormal prior and Poisson noise.

    For unit bias it solves S_L^-1 (s - mu) = N - n w exp(s), with s = ln(1 + delta) and S_L
    its covariance (Kitaura, Jasche and Metcalf 2010). Where data are thin this map is too
    low; the posterior mean is not.

    Parameters
    ----------
    counts : array
        Galaxies in each cell, N. NaN and UNSEEN cells are masked.
    space : Grid or Sphere
        The cells of the density. The sizes of a grid are in Mpc/h.
    spectrum : function or table
        P(k) in (Mpc/h)^3, or C_l, of the matter's delta, and not of its logarithm.
    completeness : float or array
        The share w of each cell's galaxies that the survey sees; 0 where it has no data.
    mean_count : float
        The mean number n of galaxies in a cell of completeness 1; by default sum N / sum w.
    mask : array
        1 where there is data. Nothing under the mask has any effect.
    bias : float, array, function or bias object
        A linear bias (a number, a map or a function of k), a `PowerLawBias` or a
        `NonlinearBias`.
    mean_field : float or array
        The prior mean mu of s, as a number or a map; by default minus half the variance of
        s.
    pixel_window : bool
        Take `spectrum` to be that of a continuous field, of which the cells hold averages.
    periodic : bool
        If false, a grid is padded so that opposite edges are independent.
    solver : str or solver
        A `Minimiser` or its name; ``newton-cg`` by default, ``nonlinear-krylov`` in the
        paper.
    tolerance : float
        The relative error that the solver may leave in s - mu; 1e-4 by default.

    Returns
    -------
    LognormalFit
        `delta` and `log_density`, of the space's shape; `mean_count`; the prior's
        `spectrum`; and `convergence`. Its ``sample_posterior(samples, rng=)`` gives the
        `mean`, `std`, `log_mean` and `log_std` of each cell.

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
    >>> fit = rf.lognormal_map(counts, grid, spectrum, mean_count=8)
    >>> posterior = fit.sample_posterior(100, rng=rng)
    >>> 0.6 < rf.validation.coverage(posterior.mean, posterior.std, delta) < 0.8
    True
    """
    method = minimiser(solver, tolerance=tolerance)
    padding = density_padding(space, spectrum, periodic)
    observed = observe_counts(counts, space.shape, completeness=completeness, mask=mask)
    fitted_mean, mean_count = mean_count is None, observed.mean_count(mean_count)
    prior = LognormalPrior(padding, spectrum, pixel_window=pixel_window, mean_field=mean_field)
    peak = max(observed.counts.max(), mean_count * observed.completeness.max())
    stiffness = max(
        peak * prior.variance, observed.counts.mean() * prior.gaussian.amplitude.max() ** 2
    )
    single = method.tolerance >= _SINGLE_TOLERANCE and stiffness < _SINGLE_STIFFNESS
    real = np.float32 if single and method.name == "newton-cg" else np.float64
    counts = padding.embed(observed.counts.astype(real))
    exposure = padding.embed(observed.completeness.astype(real))
    exposure *= mean_count
    del observed
    bias = padded_bias(bias, padding, real)
    local = as_local(bias)

    index = local.index if isinstance(local, PowerLawBias) else 1.0
    data: DataTerm
    if local is None:
        blur = _bias_operator(prior.space, bias)
        exposure /= _mean_after_floor(prior, blur)
        data = ResponseData(PoissonLikelihood(counts), blur, exposure)
    else:
        exposure /= local.lognormal_mean(prior.variance)
        if isinstance(local, PowerLawBias):
            data = PowerLawCounts(counts, exposure, local)
        else:
            data = LocalData(PoissonLikelihood(counts), exposure, local)
    posterior = LognormalPosterior(prior, data)
    start = _start(posterior, _guess(counts, exposure, prior, index))
    del counts
    fit = _maximise(posterior, start, method, mean_count)
    return replace(fit, bias=bias, fitted_mean=fitted_mean)


@checked()
def lognormal_gaussian_map(
    data: Array,
    space: Space,
    spectrum: Spectrum,
    *,
    noise: Array | float,
    mask: Array | None = None,
    response: Any = None,
    mean_field: Array | float | None = None,
    pixel_window: bool = False,
    periodic: bool = True,
    solver: str | Minimiser | None = None,
    tolerance: float | None = None,
) -> LognormalFit:
    """The most probable lognormal density, given data d = R delta + n with Gaussian noise.

    It solves S_L^-1 (s - mu) = exp(s) R' N^-1 (d - R delta), with s = ln(1 + delta)
    (Kitaura, Jasche and Metcalf 2010, appendix B). This objective is not convex, so the
    maximum may be a local one.

    Parameters
    ----------
    data : array
        The map, of the space's shape, or whatever `response` produces. NaN and UNSEEN
        pixels are masked.
    space : Grid or Sphere
        The cells of the density.
    spectrum : function or table
        P(k) in (Mpc/h)^3, or C_l, of the matter's delta, and not of its logarithm.
    noise : float or array
        The standard deviation of each datum, above 0: a number, or an array like the data.
    mask : array
        1 where there is data, of the shape of the pixels. Nothing under the mask has any
        effect.
    response : Operator, matrix or LinearOperator
        R: an `Operator`, a matrix or a SciPy `LinearOperator`.
    mean_field : float or array
        The prior mean mu of s; by default minus half the variance of s.
    pixel_window : bool
        Take `spectrum` to be that of a continuous field, of which the cells hold averages.
    periodic : bool
        If false, a grid is padded so that opposite edges are independent.
    solver : str or Minimiser
        A solver for non-linear problems; Newton-CG by default.
    tolerance : float
        The relative error that the solver may leave in the map; 1e-4 by default.

    Returns
    -------
    LognormalFit
        `delta` and `log_density`, of the space's shape; `convergence`; and
        `sample_posterior()` for the mean and its errors. Its `mean_count` is NaN.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((8, 8, 8), size=160.0)
    >>> spectrum = rf.spectra.matern(amplitude=2e4, knee=0.08, index=-3)
    >>> delta = rf.mocks.lognormal_field(grid, spectrum, rng=rng)
    >>> data = delta + rng.normal(0, 0.3, grid.shape)
    >>> bool(rf.lognormal_gaussian_map(data, grid, spectrum, noise=0.3).delta.min() > -1)
    True
    """
    method = minimiser(solver, tolerance=tolerance)
    padding = density_padding(space, spectrum, periodic)
    operator = None if response is None else as_response(response, space)
    shape = operator.output_shape if operator else space.shape
    check_shape(data, shape, "data")
    data = broadcast_pixels(data, shape, "data")
    keep = observed_pixels(data, mask)
    covariance, keep = restrict_noise(broadcast_pixels(noise, shape, "noise"), keep)
    require_observed(keep)
    if not covariance.variance[keep].all():
        raise InputError("The noise is 0 in observed pixels; this filter needs it above 0.")
    weights = divide_or_zero(keep, covariance.variance)
    prior = LognormalPrior(padding, spectrum, pixel_window=pixel_window, mean_field=mean_field)

    if operator is None:
        density, weights = padding.embed(np.where(keep, 1 + data, 0.0)), padding.embed(weights)
        term = LocalData(GaussianLikelihood(density, weights), np.ones(()), PowerLawBias(1.0))
        posterior = LognormalPosterior(prior, term)
        significant = density * np.sqrt(weights) > 1
        start = _start(posterior, np.log(np.where(significant, density, np.exp(prior.mean))))
    else:
        crop = FunctionOperator(
            padding.crop, padding.embed, input_shape=prior.space.shape, output_shape=space.shape
        )
        likelihood = GaussianLikelihood(data, weights)
        posterior = LognormalPosterior(prior, ResponseData(likelihood, operator @ crop))
        start = prior.gaussian.zeros()
    return _maximise(posterior, start, method, np.nan)


def _bias_operator(space: Space, bias: Bias) -> Operator:
    """b(k), as 1 + Y (b - 1) Y': on a sphere, Y Y' is not quite 1."""
    excess = space.transform(bias_gain(space, bias) - 1)

    def apply(delta: Array) -> Array:
        return delta + excess.convolve(delta)

    return FunctionOperator(apply, apply, input_shape=space.shape, output_shape=space.shape)


def _mean_after_floor(prior: LognormalPrior, bias: Operator) -> float:
    """By how much the floor raises the mean density, in one fixed draw from the prior."""
    x = prior.gaussian.draw(np.random.default_rng(0))
    matter = np.exp(prior.gaussian.field(x) - prior.variance / 2)
    linear = 1 + bias.forward(matter - 1)
    return 1 + float(np.mean(soft_floor(linear)[0] - linear))


def _guess(counts: Array, exposure: Array, prior: LognormalPrior, index: float) -> Array:
    """The s at which each cell expects its own counts, within what the prior could allow."""
    with np.errstate(divide="ignore", over="ignore"):
        guess = np.log(np.maximum(counts, 0.5) / exposure) / index
    reach = np.where(counts > 0, index * prior.variance * counts + 5, 0)
    return np.minimum(guess, prior.mean + reach, out=guess)


def _start(posterior: LognormalPosterior, guess: Array) -> Array:
    """One rough Newton step from a guess of s that need not be smooth.

    From the prior's mean, Newton's method overshoots every peak exponentially.
    """
    prior, data = posterior.prior, posterior.data
    curvature = data.curvature(guess)
    force = (guess - prior.mean).astype(guess.dtype, copy=False)
    force = curvature.product(force) if curvature.product else force * curvature.weights
    force -= data.gradient(guess)
    rhs = prior.gaussian.transform.to_modes(force)
    del force
    product, preconditioner = posterior.linearise(curvature)
    rough = ConjugateGradient(tolerance=_START_RESIDUAL, max_iterations=100, strict=False)
    start = rough.solve(LinearSystem(product, rhs, preconditioner)).x
    with np.errstate(over="ignore", invalid="ignore"):
        neutral = data.evaluate(np.zeros_like(guess) + prior.mean)[0]
        while start.any() and not posterior.evaluate(start)[0] <= neutral:
            start *= 0.5 if norm(start) > 1e-3 else 0.0
    return start


def _maximise(
    posterior: LognormalPosterior, start: Array, method: Minimiser, mean_count: float
) -> LognormalFit:
    solution = method.minimise(posterior, start)
    s = posterior.prior.padding.crop(posterior.prior.log_density(solution.x)).astype(float)
    return LognormalFit(np.expm1(s), mean_count, solution.convergence, s, posterior, solution.x)
