"""Maps of the convergence from shear, under a shifted lognormal prior."""

import math
import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from refield.estimators.density.sampling import ChainReport, sample_density
from refield.estimators.shear.kaiser_squires import smoothing_gain
from refield.estimators.shear.wiener import ShearFit, wiener_shear
from refield.model.gaussian import GaussianModel
from refield.operators.density.data_terms import ResponseData
from refield.operators.density.joint_posterior import DensityTarget
from refield.operators.density.lognormal_posterior import LognormalPosterior, LognormalPrior
from refield.operators.likelihoods import GaussianLikelihood
from refield.operators.operator import FunctionOperator, Operator, Selection
from refield.operators.responses import Beam
from refield.sampling.driver import Checkpoint, State
from refield.solvers.by_name import minimiser
from refield.spaces.arguments import checked, on_space
from refield.spaces.fields import diagonal_matrix, diagonal_on, matrix_diagonal
from refield.spaces.padding import Padding
from refield.spaces.space import Space, Transform
from refield.spaces.sphere import Sphere, resolving_sphere
from refield.spectra.evaluate import Spectrum, mode_power
from refield.spectra.shear import shear_gain
from refield.support.arrays import Array, divide_or_zero, is_positive_number
from refield.support.errors import InputError
from refield.support.objects import PublicObject

# The maximum only centres and tunes the chains, so it may be rough.
_TOLERANCE = 0.02
# A shift below the map's rms by this factor is a slip, such as one in its unit.
_SMALLEST_SHIFT = 0.2
# No mode is taken to have less than this share of the white noise.
_LEAST_COLOUR = 0.05


@dataclass(frozen=True)
class ConvergencePosterior(PublicObject):
    """The posterior of the convergence in each pixel."""

    mean: Array = field(repr=False)
    std: Array = field(repr=False)
    #: The stored draws, in single precision, along the first axis.
    samples: Array = field(repr=False)
    report: ChainReport
    #: The Wiener filter of the same data, with its goodness of fit and its null map.
    wiener: ShearFit = field(repr=False)

    @property
    def space(self) -> Space:
        """The space of the modes that were fitted, with any padding."""
        return self.wiener.space

    @property
    def pixel_sky(self) -> str:
        """What the pixels were taken to hold of the sky."""
        return self.wiener.pixel_sky


@checked(beam=on_space, smoothing=on_space)
def sample_convergence(
    shear: Array,
    space: Space,
    spectrum: Spectrum,
    *,
    shift: float,
    noise: Array | float,
    mask: Array | None = None,
    beam: Beam | None = None,
    smoothing: float = 0.0,
    periodic: bool = True,
    pixel_window: bool = False,
    samples: int = 100,
    burn_in: int = 20,
    chains: int = 2,
    keep: int = 0,
    checkpoint: Checkpoint | str | os.PathLike[str] | None = None,
    rng: np.random.Generator | None = None,
) -> ConvergencePosterior:
    """Sample the convergence kappa, given noisy shear and a Gaussian prior on ln(kappa + shift).

    The data's model is that of `wiener_shear`. This prior has the same spectrum, but knows
    that voids are shallow and that peaks are high.

    Parameters
    ----------
    shear : array (2, ...)
        (g1, g2), with the signs of `wiener_shear`.
    space : Grid or Sphere
        A `Grid` in radians, or a `Sphere`.
    spectrum : function or table
        C_l of the convergence, and not of its logarithm.
    shift : float
        Minus the lowest convergence: about 0.03 for sources at z = 1.
    noise : float or array
        The standard deviation of one component in a pixel, above 0: a number or a map.
    mask : array
        1 where there is data, of the shape of the pixels. Nothing under the mask has any
        effect.
    beam : float or function
        The FWHM of a Gaussian, in the grid's unit or in radians; or a function of k or l.
    smoothing : float
        The sigma of a Gaussian with which each draw is smoothed, in radians.
    periodic : bool
        If false, a grid is padded so that opposite edges are independent.
    pixel_window : bool
        If true, pixels are averages of the sky, and the errors include the finer sky in them.
    samples : int
        The draws of each chain; at least 4.
    burn_in : int
        The steps that each chain spends on tuning, and discards.
    chains : int
        The number of independent chains.
    keep : int
        How many of the draws to store, evenly spaced.
    checkpoint : Checkpoint or path
        A file from which an interrupted run resumes, to the same result.
    rng : numpy.random.Generator
        The source of randomness; without it, every call differs.

    Returns
    -------
    ConvergencePosterior
        The `mean` and `std` of kappa; the stored `samples`, along a first axis; the chains'
        `report`; and `wiener`, the result of `wiener_shear` for the same data.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((16, 16), size=np.radians(1.5))
    >>> spectrum = rf.spectra.matern(amplitude=1e-8, knee=500, index=-3)
    >>> lens = rf.mocks.lensing_field(grid, spectrum, shift=0.03, rng=rng)
    >>> shear = lens.shear + rng.normal(0, 0.01, lens.shear.shape)
    >>> drawn = rf.sample_convergence(shear, grid, spectrum, shift=0.03, noise=0.01, rng=rng)
    >>> bool(drawn.mean.min() > -0.03)
    True
    """
    if not is_positive_number(shift):
        raise InputError(f"The shift must be a positive number, such as 0.03, not {shift}.")
    if isinstance(spectrum, tuple):
        raise InputError("The lognormal prior has no B modes. Give the spectrum of E alone.")
    rng = np.random.default_rng(rng)
    options: dict[str, Any] = {"noise": noise, "mask": mask, "beam": beam, "smoothing": smoothing}
    options |= {"periodic": periodic, "pixel_window": pixel_window}
    wiener = wiener_shear(shear, space, spectrum, **options)
    model = wiener.model
    if not model.has_precision:
        raise InputError("The noise is 0 in observed pixels; this sampler needs it above 0.")

    shown = _scalar(model.padding)
    weights = model.weigh(np.ones(model.data_shape))
    padding, depth = _carrier(shown, weights.mean(axis=0))
    outer = padding.outer
    window = shown.outer.pixel_window() if pixel_window else 1.0
    power = mode_power(outer, spectrum) * window**2
    rms = math.sqrt(outer.pixel_variance(power / outer.pixel_volume))
    if shift < _SMALLEST_SHIFT * rms:
        raise InputError(
            f"The shift {shift:.2g} is far below the convergence's rms in a pixel, {rms:.2g}. "
            "Raise it, or check the spectrum."
        )
    prior = LognormalPrior(padding, power / shift**2, pixel_window=False, mean_field=None)
    to_white = shift * divide_or_zero(1.0, np.sqrt(power / outer.pixel_volume))
    whitening = _whitening(model, weights)
    whitened = whitening.forward(wiener.data - wiener.mean_shear)
    data = ResponseData(
        GaussianLikelihood(whitened, np.ones(model.data_shape)),
        whitening @ _response(model, outer, to_white),
        diagonal=shift**2 * depth,
    )
    posterior = LognormalPosterior(prior, data)
    maximum = minimiser(None, tolerance=_TOLERANCE).minimise(posterior, prior.gaussian.zeros()).x
    finish = None
    if smoothing or padding is not shown:
        rescaling = math.sqrt(outer.pixel_volume / shown.outer.pixel_volume)
        finish = _Shown(outer.transform(rescaling * smoothing_gain(outer, smoothing)), shown)
    drawn, _ = sample_density(
        DensityTarget(posterior),
        maximum,
        fitted_mean=None,
        samples=samples,
        chains=chains,
        burn_in=burn_in,
        keep=keep,
        adjusted=False,
        finish=finish,
        problem=[wiener.data, weights, model.matrix, power, shift, smoothing],
        checkpoint=checkpoint,
        rng=rng,
    )
    # The sky above lmax multiplies a lognormal field, so it is stronger in the peaks.
    rest = math.sqrt(wiener.unresolved_variance / (1 + (rms / shift) ** 2))
    finer = rest * (1 + drawn.samples) * rng.standard_normal(drawn.samples.shape)
    kept = shift * drawn.samples + finer
    std = np.hypot(shift * drawn.std, rest * np.hypot(1 + drawn.mean, drawn.std))
    return ConvergencePosterior(
        shift * drawn.mean, std, kept.astype(np.float32), drawn.report, wiener
    )


def _scalar(padding: Padding[Space]) -> Padding[Space]:
    """The pixels of the convergence."""
    outer = padding.outer.with_spin(0)
    return Padding(outer if padding.outer is padding.inner else padding.inner.with_spin(0), outer)


def _carrier(shown: Padding[Space], weights: Array) -> tuple[Padding[Space], Array]:
    """The pixels on which the exponential is taken, and the data's weight in each.

    HEALPix pixels give their modes back only up to l = 2 nside. With more multipoles than that,
    the map of deep data would be off by more than its error.
    """
    sphere = shown.outer
    if not isinstance(sphere, Sphere):
        return shown, shown.embed(weights)
    fine = resolving_sphere(sphere.lmax, least_nside=sphere.nside)
    x, y, z = fine.directions().T
    parents = sphere.parts_at(np.arctan2(y, x), np.arcsin(z), 1)[0]
    return Padding(fine, fine), weights[parents] * fine.pixel_volume / sphere.pixel_volume


def _whitening(model: GaussianModel, weights: Array) -> Operator:
    """It makes the noise white, with unit variance.

    The sky that pixels alias is noise too, but not white. Its colour is taken out as if all pixels
    had the typical noise. Left in, it makes the map of deep data 6% too weak.
    """
    scaling = Selection(np.sqrt(weights))
    if model.shared is None or model.shared.modes is None:
        return scaling
    white = model.typical_white.diagonal()[:, None]
    space, padding = model.space, model.padding
    colour = 1 + matrix_diagonal(model.shared.modes).reshape(2, -1) / white
    change = colour.clip(_LEAST_COLOUR).reshape(model.shared.modes.shape[1:]) ** -0.5 - 1
    gain = diagonal_on(space, diagonal_matrix(change))

    def filtered(y: Array) -> Array:
        return y + padding.crop(space.to_field(gain * space.to_modes(padding.embed(y))))

    shape = model.data_shape
    return FunctionOperator(filtered, filtered, input_shape=shape, output_shape=shape) @ scaling


def _response(model: GaussianModel, scalar: Space, to_white: Array) -> Operator:
    """From kappa / shift to the data, by way of the white modes of the Gaussian model."""
    # A sheet of mass causes no shear.
    transform = scalar.transform(to_white * (shear_gain(scalar) > 0))

    def forward(delta: Array) -> Array:
        modes = transform.to_modes(delta)
        return model.predict(np.stack([modes, np.zeros_like(modes)]))

    def adjoint(shear: Array) -> Array:
        return transform.to_field(model.predict_adjoint(shear)[0])

    return FunctionOperator(
        forward, adjoint, input_shape=scalar.shape, output_shape=model.data_shape
    )


@dataclass(frozen=True)
class _Shown:
    """Puts in the place of each draw its map in the data's pixels, with any smoothing."""

    transform: Transform
    shown: Padding[Space]

    def start(self) -> State:
        return {}

    def draw(
        self, state: State, s: Array, offset: Array | float, rng: np.random.Generator
    ) -> dict[str, Array]:
        modes = self.transform.to_modes(np.expm1(s))
        return {"delta": self.shown.crop(self.shown.outer.to_field(modes))}
