"""Approximate inverses of the covariance of the data, R S R' + N."""

import numpy as np

from refield.operators.linear_model import LinearModel
from refield.operators.noise import ColouredNoise, PixelNoise
from refield.operators.preconditioners.dense import dense_inverse, dense_pays
from refield.operators.preconditioners.pseudo_inverse import band_edge_variance
from refield.spaces.lattice import lattice_of
from refield.spaces.space import Space
from refield.spaces.sphere import Sphere
from refield.support.arrays import Array, ArrayFunction, divide_or_zero
from refield.support.errors import InputError

# The sparse form takes 170 bytes a value, and pays only once the signal is well above the noise.
_MOST_SPARSE_VALUES = 13_000_000
_SPARSE_FROM_SIGNAL_TO_NOISE = 300.0
_SPARSE_FROM_PIXELS = 100
#: The least variance that is inverted, as a share of the highest.
VARIANCE_FLOOR = 1e-12
_SINGULAR, _SINGULAR_FROM_VALUES = 1e-11, 1000


def data_space_preconditioner(model: LinearModel) -> ArrayFunction:
    """An approximate inverse of `model.data_covariance`."""
    if model.selection is None or not np.any(model.selection) or not model.gain.any():
        return np.copy
    noise = model.noise.variance[model.observed] / np.max(np.square(model.selection))
    require_solvable(model.space, model.gain**2, noise, model.observed)
    return _sparse(model) if has_sparse_inverse(model) else _stationary(model)


def require_solvable(space: Space, autos: Array, noise: Array, observed: Array) -> None:
    """Refuse a HEALPix map whose covariance is singular within round-off: no solver would end.

    `autos` is the signal's variance in each mode, and `noise` that of each observed value.
    """
    sphere, flat = space.base, observed.ravel()
    if not isinstance(sphere, Sphere) or noise.size < _SINGULAR_FROM_VALUES:
        return
    # Fewer modes than these do not span the pixels. Scattered pixels they may still span.
    weakest = autos[..., sphere.lmax].max() * (sphere.lmax > 3.5 * sphere.nside)
    dense = np.sum(flat[1:] & flat[:-1]) > 0.8 * noise.size
    if dense and np.median(noise) + weakest < _SINGULAR * autos.max():
        raise InputError(
            "With so little noise, this smooth map has more pixels than the sky has modes to fit "
            f"them with. Give a noise of at least {1e-3 * np.sqrt(autos.max()) / 3:.1g} a pixel, "
            "or use coarser pixels."
        )


def has_sparse_inverse(model: LinearModel) -> bool:
    """Whether the preconditioner that is indifferent to mask and noise applies, and pays."""
    observed, space = model.observed, model.space
    if not isinstance(model.noise, PixelNoise) or model.selection is None:
        return False
    if space.spin and not np.array_equal(*observed):
        return False
    response = np.broadcast_to(model.selection, observed.shape)[observed]
    signal = np.max(model.gain**2) * response**2
    return (
        _SPARSE_FROM_PIXELS <= observed.sum() <= _MOST_SPARSE_VALUES / (2 if space.spin else 1)
        and bool(response.all())
        and bool(np.any(signal > _SPARSE_FROM_SIGNAL_TO_NOISE * model.noise.variance[observed]))
        and lattice_of(space) is not None
    )


def _sparse(model: LinearModel) -> ArrayFunction:
    from refield.operators.preconditioners.vecchia import Vecchia  # Slow to load.

    space, padding, lattice = model.space, model.padding, lattice_of(model.space)
    assert lattice is not None and model.selection is not None
    scale = divide_or_zero(1.0, model.selection * model.observed)
    signal = model.gain**2
    noise = padding.embed(model.noise.variance * scale**2) + VARIANCE_FLOOR * signal.max()
    observed = padding.embed(model.observed[0] if space.spin else model.observed)
    typical = float(np.median(noise[..., observed]))
    if dense_pays(space, signal, typical, int(model.observed.sum())):
        solve = dense_inverse(space, signal, noise, observed)
    else:
        noise += band_edge_variance(space, model.gain) / 10
        solve = Vecchia(space, lattice, signal, noise, observed, conditional=False).solve
    return lambda residual: scale * padding.crop(solve(padding.embed(scale * residual)))


def _stationary(model: LinearModel) -> ArrayFunction:
    """The inverse for a complete and uniform map, with each pixel rescaled."""
    assert model.selection is not None
    space, padding, observed, noise = model.space, model.padding, model.observed, model.noise
    response = np.broadcast_to(np.square(model.selection), observed.shape)
    mean_response = float(response[observed].mean()) or 1.0
    typical = float(np.median(noise.variance[observed]))
    colour: Array | float = 1.0
    if isinstance(noise, ColouredNoise) and noise.mode_variance.any():
        colour = noise.variance_of_modes(space)
        colour = colour / space.pixel_variance(colour)
    total = model.gain**2 * mean_response + typical * colour
    # Modes without power count as the weakest that have some.
    total = np.maximum(total, max(total[total > 0].min(), VARIANCE_FLOOR * total.max()))
    # The signal's variance in a pixel, given all the others.
    conditional = max(1 / space.pixel_variance(1 / total) - typical, 1e-3 * float(total.min()))
    own = conditional * response / mean_response + noise.variance
    scale = np.sqrt(divide_or_zero(conditional + typical, observed * own))
    inverse = space.transform(1 / total)
    # A sphere's modes do not span its pixels, and the rest must not be lost.
    rest = 1 / float(total.min()) if isinstance(space, Sphere) else 0.0

    def apply(residual: Array) -> Array:
        scaled = scale * residual
        return scale * (padding.crop(inverse.convolve(padding.embed(scaled))) + rest * scaled)

    return apply
