"""The automatic choice of a preconditioner."""

import numpy as np

from refield.operators.linear_model import LinearModel
from refield.operators.noise import ColouredNoise
from refield.operators.preconditioners.pseudo_inverse import pseudo_inverse
from refield.spaces.space import Space
from refield.spaces.sphere import Sphere
from refield.support.arrays import Array, ArrayFunction

# Up to this condition number, a preconditioner that doubles the cost of an iteration cannot pay.
_EASY = 6.0
# The least variance that is inverted, as a share of the highest.
_VARIANCE_FLOOR = 1e-12


def weighted_preconditioner(space: Space, gain: Array, weights: Array) -> ArrayFunction:
    """An approximate inverse of 1 + g Y' W Y g, for any weights W >= 0."""
    peak = float(np.abs(gain).max()) ** 2
    if 1 + peak * weights.max() <= _EASY * (1 + peak * weights.min()):
        return _diagonal(1 / (1 + gain**2 * float(weights.mean())))
    return pseudo_inverse(space, gain, weights)


def signal_space_preconditioner(model: LinearModel) -> ArrayFunction:
    """An approximate inverse of `model.curvature`."""
    if model.weights is not None:
        return weighted_preconditioner(model.space, model.gain, model.weights)
    noise = model.noise
    if model.selection is not None and isinstance(noise, ColouredNoise):
        weights = model.padding.embed((model.selection / noise.structure) ** 2)
        if weights.max() <= _EASY * weights.min():
            return _diagonal(1 / (1 + model.gain**2 * weights.mean() / noise.mode_variance))
    # Of a general response nothing is known, and the prior alone can hide no error from the solver.
    return np.copy


def data_space_preconditioner(model: LinearModel) -> ArrayFunction:
    """An approximate inverse of `model.data_covariance`: that of a complete, uniform map."""
    observed, noise = model.observed, model.noise
    if model.selection is None:
        return np.copy
    response = np.broadcast_to(np.square(model.selection), observed.shape)
    signal = model.prior.gradient(model.gain**2) * response[observed].mean()
    if not signal.any():
        return np.copy
    space = model.space
    typical = float(np.median(noise.variance[observed]))
    colour: Array | float = 1.0
    if isinstance(noise, ColouredNoise) and noise.mode_variance.any():
        colour = noise.variance_of_modes(space)
        colour = colour / space.pixel_variance(colour)
    total = signal + typical * colour
    # Modes without power count as the weakest that have some.
    total = np.maximum(total, max(total[total > 0].min(), _VARIANCE_FLOOR * total.max()))
    # Each pixel is rescaled by its variance given all the others.
    conditional = max(1 / space.pixel_variance(1 / total) - typical, 1e-3 * float(total.min()))
    own = conditional * response / response[observed].mean() + noise.variance
    scale = observed * np.sqrt((conditional + typical) / np.where(observed, own, 1.0))
    inverse = space.transform(1 / total)
    # A sphere's modes do not span its pixels, and the rest must not be lost.
    rest = 1 / float(total.max()) if isinstance(space, Sphere) else 0.0

    def apply(residual: Array) -> Array:
        scaled = scale * residual
        return scale * (
            model.padding.crop(inverse.convolve(model.padding.embed(scaled))) + rest * scaled
        )

    return apply


def _diagonal(inverse: Array) -> ArrayFunction:
    return lambda residual: np.multiply(residual, inverse, dtype=residual.dtype)
