"""Maximum entropy, for positive or signed maps, with Gaussian or Poisson data."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Protocol

import numpy as np
from scipy.special import expit

from refield.estimators.spectrum_free.alpha import PROBES, check_alpha, choose_alpha
from refield.estimators.spectrum_free.richardson_lucy import poisson_data
from refield.operators.likelihoods import GaussianLikelihood, Likelihood, PoissonLikelihood
from refield.operators.noise import restrict_noise
from refield.operators.pixel_model import PixelModel
from refield.operators.pixels import broadcast_pixels, observed_pixels
from refield.operators.responses import Beam
from refield.solvers.by_name import minimiser
from refield.solvers.conjugate_gradient import ConjugateGradient
from refield.solvers.linear import LinearSystem
from refield.solvers.nonlinear import OUTSIDE_DOMAIN, Expansion, Minimiser
from refield.solvers.result import Convergence, Solution
from refield.spaces.arguments import checked, on_space
from refield.spaces.space import Space
from refield.support.arrays import Array, divide_or_zero, dot, norm
from refield.support.errors import InputError
from refield.support.objects import PublicObject

# The false counts that keep a signed map's mean positive in empty pixels, in units of the
# background. They are lowered in turn, and the last leaves an error of about its own size.
_BARRIERS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
# Below exp(this) of the default a pixel is as good as empty, and must not underflow.
_EMPTY = -100.0


class Entropy(Protocol):
    """A penalty on the map s(x), where x is unconstrained and s(0) maximises the entropy."""

    def map(self, x: Array) -> tuple[Array, Array]:
        """s, and ds / dx."""

    def expand(self, s: Array) -> tuple[float, Array, Array]:
        """-S, its gradient, and the inverse of its diagonal curvature, all with respect to s."""


class PositiveEntropy:
    """S = sum s - m - s log(s / m) (Kitaura and Ensslin 2008, eq. 33).

    s = m log2(1 + e^x) stays positive like an exponential, but does not overshoot like one.
    """

    def __init__(self, default: Array) -> None:
        self.default = default

    def map(self, x: Array) -> tuple[Array, Array]:
        x, scale = np.maximum(x, _EMPTY), self.default / math.log(2)
        return scale * np.logaddexp(0, x), scale * expit(x)

    def expand(self, s: Array) -> tuple[float, Array, Array]:
        gradient = np.log(s / self.default)
        return float(np.sum(s * gradient + self.default - s)), gradient, s


class SignedEntropy:
    """S = sum w - 2m - s log((w + s) / 2m), with w^2 = s^2 + 4 m^2 (eq. 39), and s = m x."""

    def __init__(self, default: Array) -> None:
        self.default = default

    def map(self, x: Array) -> tuple[Array, Array]:
        return self.default * x, self.default

    def expand(self, s: Array) -> tuple[float, Array, Array]:
        w, gradient = np.hypot(s, 2 * self.default), np.arcsinh(s / (2 * self.default))
        return float(np.sum(s * gradient - s**2 / (w + 2 * self.default))), gradient, w


@dataclass(frozen=True)
class EntropyFit(PublicObject):
    """The map of maximum entropy."""

    map: Array = field(repr=False)
    #: The data that the map predicts, with the background.
    model: Array = field(repr=False)
    #: The weight of the entropy, as given or as chosen.
    alpha: float
    entropy: float
    convergence: Convergence


@dataclass(frozen=True)
class EntropyPosterior:
    """-alpha S(s) - log L(R s + c), as an objective of the entropy's free variable x."""

    model: PixelModel
    entropy: Entropy
    likelihood: Likelihood
    background: Array
    alpha: float = 1.0

    def __call__(self, x: Array) -> Expansion:
        s, slope = self.entropy.map(x)
        mean = self.model.forward(s) + self.background
        misfit = self.likelihood.value(mean)
        if not math.isfinite(misfit):
            return OUTSIDE_DOMAIN
        penalty, gradient, width = self.entropy.expand(s)
        gradient = self.alpha * gradient + self.model.adjoint(self.likelihood.gradient(mean))
        # The curvature leaves out gradient * d2s / dx2, which vanishes at the minimum.
        system = self._curvature(width, self.likelihood.curvature(mean), gradient)
        return Expansion(
            self.alpha * penalty + misfit,
            slope * gradient,
            lambda v: slope * system.operator(slope * v),
            lambda r: system.preconditioner(r / slope) / slope,
        )

    def balance(self, x: Array, probes: Array) -> tuple[float, float]:
        """-2 alpha S, and the number of well-measured directions from `probes` of signs."""
        s, _ = self.entropy.map(x)
        penalty, _, width = self.entropy.expand(s)
        weights = self.likelihood.fisher(np.maximum(self.model.forward(s) + self.background, 0))
        solver = ConjugateGradient(rule="residual", tolerance=1e-3)
        sources = [self.model.adjoint(np.sqrt(weights) * probe) for probe in probes]
        good = [dot(b, solver.solve(self._curvature(width, weights, b)).x) for b in sources]
        return 2 * self.alpha * penalty, float(np.mean(good))

    def _curvature(self, width: Array, weights: Array, rhs: Array) -> LinearSystem:
        model, prior = self.model, self.alpha / width
        inverse = 1 / (prior + model.lumped(weights))
        return LinearSystem(
            lambda v: prior * v + model.adjoint(weights * model.forward(v)),
            rhs,
            lambda r: inverse * r,
        )


@checked(beam=on_space)
def maximum_entropy(
    data: Array,
    space: Space,
    *,
    noise: Array | float | Literal["poisson"],
    signed: bool = False,
    default: Array | float | None = None,
    alpha: float | None = None,
    background: Array | float = 0.0,
    mask: Array | None = None,
    beam: Beam | None = None,
    response: Any = None,
    periodic: bool = True,
    solver: str | Minimiser | None = None,
    tolerance: float | None = None,
    rng: np.random.Generator | None = None,
) -> EntropyFit:
    """The maximum entropy map, which needs no spectrum.

    It maximises alpha S(s) + log L(d | R s + c) (Kitaura and Ensslin 2008, eq. 40).

    Parameters
    ----------
    data : array
        The map, of the space's shape, or whatever `response` produces. NaN and UNSEEN
        pixels are masked.
    space : Grid, Sphere or PlateCarree
        The pixels of the field.
    noise : float, array or "poisson"
        The standard deviation of Gaussian noise (a number or a map), or ``poisson`` for
        counts.
    signed : bool
        Use the entropy of a map that may be negative (eq. 39), not of a positive one (eq.
        33). Counts then need a background; their mean is kept from going negative.
    default : float or array
        The default model m, in the unit of the map. A positive map tends to it where the
        data say nothing; by default it is the flat map that gives the data their sum. A
        signed map tends to 0, and m sets the size beyond which peaks are penalised less than
        by a Gaussian; by default it is half the data's rms.
    alpha : float
        The weight of the entropy. If None, it maximises the evidence, with probes from
        `rng`.
    background : float or array
        c, the part of the data's mean that does not come from the field.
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
        A `Minimiser` or its name; Newton-CG by default.
    tolerance : float
        The relative error that the solver may leave in the map; 1e-4 by default.
    rng : numpy.random.Generator
        The source of randomness; without it, every call differs.

    Returns
    -------
    EntropyFit
        `map`, of the space's shape; `model`, the data that it predicts; `alpha`, as given
        or as chosen; `entropy` and `convergence`.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid, counts = rf.Grid((16, 16)), rng.poisson(5, (16, 16))
    >>> fit = rf.maximum_entropy(counts, grid, noise="poisson", beam=2.0, alpha=1.0)
    >>> bool(fit.map.min() > 0)
    True
    """
    check_alpha(alpha)
    method = minimiser(solver, tolerance=tolerance)
    observed = observed_pixels(data, mask)
    options = {"beam": beam, "response": response, "periodic": periodic}
    likelihood: Likelihood
    if isinstance(noise, str):
        if noise != "poisson":
            raise InputError(f"The noise must be a standard deviation or 'poisson', not '{noise}'.")
        model = PixelModel(space, observed, **options)
        likelihood, background = poisson_data(model, data, background)
        if signed and not background[observed].all():
            raise InputError("A signed map of counts needs a background above 0 in every pixel.")
    else:
        pixel_noise, observed = restrict_noise(
            broadcast_pixels(noise, observed.shape, "noise"), observed
        )
        if not pixel_noise.variance[observed].all():
            raise InputError("Maximum entropy needs noise above 0 wherever there are data.")
        model = PixelModel(space, observed, **options)
        likelihood = GaussianLikelihood(data, divide_or_zero(1.0, pixel_noise.variance))
        background = model.observe(background, "background")

    default = _default_map(model, model.observe(data, "data") - background, default, signed)
    entropy = SignedEntropy(default) if signed else PositiveEntropy(default)
    posterior = EntropyPosterior(model, entropy, likelihood, background)
    stages = [posterior]
    if signed and isinstance(likelihood, PoissonLikelihood):
        empty = background * (likelihood.counts == 0)
        barriers = (PoissonLikelihood(likelihood.counts + size * empty) for size in _BARRIERS)
        stages = [replace(posterior, likelihood=barrier) for barrier in barriers]
    x = np.zeros(model.input_shape)

    def solve(alpha: float, stages: list[EntropyPosterior]) -> Solution:
        nonlocal x  # Each solve starts from the last.
        for stage in stages:
            solution = method.minimise(replace(stage, alpha=alpha), x)
            x = solution.x
        return solution

    if alpha is None:
        shape = (1 if model.diagonal else PROBES, *model.output_shape)
        probes = np.random.default_rng(rng).choice([-1.0, 1.0], shape)
        mean = model.forward(entropy.map(x)[0]) + background
        alpha = choose_alpha(
            # The lowest barriers are the costliest, and hardly move alpha.
            lambda a: replace(posterior, alpha=a).balance(solve(a, stages[:3]).x, probes),
            guess=float(np.mean(default * model.lumped(likelihood.fisher(mean)))) or 1.0,
        )
    convergence = solve(alpha, stages).convergence
    s, _ = entropy.map(x)
    mean = model.forward(s) + background
    return EntropyFit(model.padding.crop(s), mean, alpha, -entropy.expand(s)[0], convergence)


def _default_map(
    model: PixelModel, excess: Array, given: Array | float | None, signed: bool
) -> Array:
    if given is None:
        size, unit = (norm(excess) / 2, norm(model.flat_image))
        if not signed:
            size, unit = excess.sum(), model.flat_image.sum()
        if signed and not size > 0:
            raise InputError("The data are constant, so they hold no structure to fit. Check them.")
        if not (size > 0 and unit > 0):
            raise InputError(
                "No flat positive map matches these data. Give `default`, or set `signed` if the "
                "map can be negative."
            )
        given = size / unit
    default = broadcast_pixels(given, model.padding.inner.shape, "default model")
    if not np.all(np.isfinite(default) & (default > 0)):
        raise InputError("The default model must be positive and finite in every pixel.")
    return model.padding.embed(default, float(default.mean()))
