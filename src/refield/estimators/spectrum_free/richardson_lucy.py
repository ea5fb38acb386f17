"""The Richardson-Lucy iteration towards the maximum of a Poisson likelihood."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from refield.operators.likelihoods import PoissonLikelihood
from refield.operators.pixel_model import PixelModel
from refield.operators.pixels import observed_pixels
from refield.operators.responses import Beam
from refield.solvers.iteration import IterativeSolver, Step
from refield.solvers.result import Convergence, Solution
from refield.spaces.arguments import checked, on_space
from refield.spaces.space import Space
from refield.support.arrays import Array, divide_or_zero, norm
from refield.support.errors import InputError
from refield.support.objects import PublicObject

# A pixel with less than this share of the highest sensitivity holds only the round-off of FFTs.
_UNSEEN = 1e-9
# Pixels that reach the data only with the wing of a beam would grow to explain any stray count.
_LEAST_COVERAGE = 0.02


@dataclass(frozen=True)
class RichardsonLucyFit(PublicObject):
    """A map that is nowhere negative."""

    #: It keeps the flat starting value in pixels of whose beam under 2% falls on data.
    map: Array = field(repr=False)
    #: The counts that the map predicts, with the background.
    model: Array = field(repr=False)
    convergence: Convergence


def poisson_data(
    model: PixelModel, counts: Array, background: Array | float
) -> tuple[PoissonLikelihood, Array]:
    """The likelihood of counts with the mean R s + background, and that background, checked."""
    likelihood = PoissonLikelihood(model.observe(counts, "counts"))
    background = model.observe(background, "background")
    if background.min() < 0:
        raise InputError(f"The background must not be negative, but reaches {background.min():g}.")
    if stray := likelihood.counts[model.flat_image + background <= 0].sum():
        raise InputError(
            f"{stray:g} counts lie where neither field nor background can produce any. "
            "Mask those pixels."
        )
    return likelihood, background


@dataclass(frozen=True, kw_only=True)
class _Iteration(IterativeSolver):
    name = "richardson-lucy"

    def run(self, model: PixelModel, likelihood: PoissonLikelihood, background: Array) -> Solution:
        applications: Counter[str] = Counter(operator=0)
        level = likelihood.counts.sum() / model.flat_image.sum()
        start = np.full(model.input_shape, level)
        sensitivity = model.adjoint(np.ones(model.output_shape))
        visible = sensitivity > _UNSEEN * sensitivity.max()
        # The sensitivity over the exposure of the data that a pixel reaches: for a beam, the share
        # of it that is not masked.
        coverage = visible * divide_or_zero(sensitivity**2, model.lumped(np.ones(())))
        visible &= coverage > _LEAST_COVERAGE * coverage.flat[sensitivity.argmax()]

        def steps(s: Array) -> Iterator[Step]:
            mean = model.forward(s) + background
            value = likelihood.value(mean)
            while s.any():
                applications["operator"] += 1
                # A beam only a pixel or two wide has negative sidelobes.
                pull = model.adjoint(divide_or_zero(likelihood.counts, np.maximum(mean, 0)))
                new = np.where(visible, s * np.maximum(divide_or_zero(pull, sensitivity), 0), s)
                change = norm(new - s) / norm(s)
                s, mean = new, model.forward(new) + background
                before, value = value, likelihood.value(mean)
                yield Step(s, step=change, residual=change, energy=2 * (before - value))

        return self._run(steps(start), start, applications)


@checked(beam=on_space)
def richardson_lucy(
    counts: Array,
    space: Space,
    *,
    beam: Beam | None = None,
    response: Any = None,
    background: Array | float = 0.0,
    mask: Array | None = None,
    periodic: bool = True,
    iterations: int = 50,
    tolerance: float | None = None,
) -> RichardsonLucyFit:
    """Deconvolve an image of counts by the Richardson-Lucy iteration.

    From a flat map it iterates s <- s R' (d / (R s + c)) / R' 1 (Kitaura and Ensslin 2008,
    eq. B3). The limit is the maximum-likelihood map, which amplifies noise: stopping early
    is the only regularisation.

    Parameters
    ----------
    counts : array
        The counts d, of the shape that the response produces. NaN and UNSEEN are masked.
    space : Grid, Sphere or PlateCarree
        The pixels of the field.
    beam : float or function
        The FWHM of a Gaussian, in the grid's unit or in radians; or a function of k or l.
    response : Operator, matrix or LinearOperator
        What acts on the map after the beam. It must not be negative; an exposure is a
        `Selection`.
    background : float or array
        c, the mean counts that do not come from the field.
    mask : array
        1 where there is data, of the shape of the pixels. Nothing under the mask has any
        effect.
    periodic : bool
        If false, a grid is padded so that opposite edges are independent.
    iterations : int
        How many to make; with a tolerance, the most that are allowed.
    tolerance : float
        If given, iterate until the map is estimated to be this near the limit.

    Returns
    -------
    RichardsonLucyFit
        `map`, of the space's shape; `model`, the counts that it predicts; and
        `convergence`.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> counts = rng.poisson(5, (16, 16))
    >>> fit = rf.richardson_lucy(counts, rf.Grid((16, 16)), beam=3.0, iterations=20)
    >>> bool(np.isclose(fit.model.sum(), counts.sum()))
    True
    """
    observed = observed_pixels(counts, mask)
    model = PixelModel(space, observed, beam=beam, response=response, periodic=periodic)
    likelihood, background = poisson_data(model, counts, background)
    if model.flat_image.min() < -_UNSEEN * model.flat_image.max() or not model.flat_image.any():
        raise InputError("Richardson-Lucy needs a response that is positive, or zero in places.")
    if tolerance is None:
        iteration = _Iteration(rule="iterations", max_iterations=iterations)
    else:
        iteration = _Iteration(tolerance=tolerance, max_iterations=iterations)
    solution = iteration.run(model, likelihood, background)
    mean = model.forward(solution.x) + background
    return RichardsonLucyFit(model.padding.crop(solution.x), mean, solution.convergence)
