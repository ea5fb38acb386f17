"""An approximate inverse of 1 + g Y' W Y g that holds up under masks and uneven weights.

With a reference weight w and k = 1 / (1 + w g^2), Woodbury's identity gives the exact inverse for
a map of weight w with holes:

    k^2 + (k g w) Y' Z Y (k g w),

where Z is 1 / w plus the covariance of the data inside the holes given the data outside. Here Z
has 1 / W in place of 1 / w, which is right wherever W changes slowly, and a sparse form of that
covariance.
"""

from collections.abc import Callable

import numpy as np

from refield.operators.preconditioners.instant import uniform_inverse
from refield.spaces.coarsening import Coarsening, coarsen
from refield.spaces.lattice import Lattice, lattice_of
from refield.spaces.space import Space, Transform
from refield.support.arrays import Array, ArrayFunction, multiplier

#: Up to this condition number, a preconditioner that doubles the cost of an iteration cannot pay.
EASY = 6.0
# Modes with less signal-to-noise than this are left to k alone. The later values are the fallbacks
# for masks that would otherwise exceed `_MOST_HOLE_VALUES`, at 200 bytes each.
_NEGLIGIBLE_SIGNAL = (0.03, 0.3, 1.0, 10.0, 100.0, 1e3)
_MOST_HOLE_VALUES = 12_000_000
# From this nside, transforms cost so much that the first of those is skipped.
_COSTLY_NSIDE = 1024
# By dimension: below this peak signal-to-noise, holes slow a solve too little to repay a set-up.
_HOLES_MATTER_FROM = {1: 2e3, 2: 2e3, 3: 3e4}
# Above this one, holes that go untreated make the pseudo-inverse worse than no preconditioner.
_UNTREATED_UP_TO = 3e4
# A pixel with less than this share of a neighbour's weight counts as part of a hole.
_HOLE_SHARE = 0.1
# Without the holes' covariance, weights count as at least this share of the highest.
_LEAST_SHARE = 0.01


def weighted_preconditioner(space: Space, gain: Array, weights: Array) -> ArrayFunction:
    """An approximate inverse of 1 + g Y' W Y g, for any weights W >= 0."""
    peak = float(np.abs(gain).max()) ** 2
    if 1 + peak * float(weights.max()) <= EASY * (1 + peak * float(weights.min())):
        return multiplier(uniform_inverse(gain, float(weights.mean()), gain.dtype))
    return pseudo_inverse(space, gain, weights)


def pseudo_inverse(space: Space, gain: Array, weights: Array) -> ArrayFunction:
    """The preconditioner, for a gain and weights that are not all zero."""
    gain = gain.astype(weights.dtype, copy=False)
    signal = np.max(gain**2, axis=0) if space.spin else gain**2
    peak = float(signal.max())
    if edge := band_edge_variance(space, gain):
        # No local operator can follow a sharp band limit, so its signal is taken as extra noise.
        weights = weights / (1 + 0.2 * edge * weights)
    for negligible in _NEGLIGIBLE_SIGNAL[getattr(space, "nside", 0) >= _COSTLY_NSIDE :]:
        needed = space.wavenumbers[signal * weights.max() > negligible]
        coarsening = coarsen(space, needed.max(initial=0.0))
        coarse = coarsening.average(weights)
        highest = float(coarse.max())
        lattice = lattice_of(coarsening.coarse)
        if lattice is None or peak * highest < _HOLES_MATTER_FROM[lattice.ndim]:
            break
        weakest = coarse.min(axis=0) if space.spin else coarse
        hole = (weakest * peak < 1) | (weakest < _HOLE_SHARE * lattice.local_maximum(weakest))
        if not hole.any():
            return _without_holes(coarsening, gain, coarse)
        if not hole.all() and hole.sum() * (4 if space.spin else 1) <= _MOST_HOLE_VALUES:
            return _with_holes(coarsening, lattice, gain, coarse, hole)
    if peak * highest > _UNTREATED_UP_TO and coarse.min() < _LEAST_SHARE * highest:
        return np.copy
    return _without_holes(coarsening, gain, coarse + max(1 / peak, _LEAST_SHARE * highest))


def band_edge_variance(space: Space, gain: Array) -> float:
    """The signal's variance in a mode at a sphere's lmax, where it is cut off; 0 on a grid."""
    return float(np.max(space.at_band_limit(gain) ** 2))


def _without_holes(coarsening: Coarsening, gain: Array, weights: Array) -> ArrayFunction:
    noise = 1 / weights
    return _assemble(
        coarsening, gain, _middle(weights), lambda transform, modes: transform.weigh(modes, noise)
    )


def _with_holes(
    coarsening: Coarsening, lattice: Lattice, gain: Array, weights: Array, hole: Array
) -> ArrayFunction:
    # Loading the compiled loops takes longer than many an easy solve.
    from refield.operators.preconditioners.vecchia import Vecchia

    reference = _middle(weights[..., ~hole])
    noise = 1 / np.where(hole, reference, weights)
    variance = np.square(gain[coarsening.index], dtype=float) * coarsening.shared
    covariance = Vecchia(coarsening.coarse, lattice, variance, noise, hole, conditional=True)

    def weigh(transform: Transform, modes: Array) -> Array:
        field = transform.to_field(modes)
        covariance.weigh(field, noise)
        return transform.to_modes(field)

    return _assemble(coarsening, gain, reference, weigh)


def _middle(weights: Array) -> float:
    """The geometric middle of the range of weights, less its outliers."""
    sample = weights.ravel()[:: 2 * (weights.size // 40_000) + 1]
    return float(np.sqrt(np.prod(np.quantile(sample, [0.02, 0.995]))))


def _assemble(
    coarsening: Coarsening,
    gain: Array,
    reference: float,
    weigh: Callable[[Transform, Array], Array],
) -> ArrayFunction:
    index = coarsening.index
    direct = 1 / (1 + reference * gain**2)
    shared = gain[index] * coarsening.shared
    inverse = 1 / (1 + reference * shared**2)
    coarse = coarsening.coarse
    # Modes that the pixels miss would be left with k^2 alone, where they need more than k.
    aliased = coarse.is_aliased
    if not (aliased and coarse is coarsening.fine):
        direct[index] *= inverse
    transform = coarse.transform(inverse * shared * reference)
    times_direct = multiplier(direct)

    def apply(residual: Array) -> Array:
        result = times_direct(residual)
        result[index] += weigh(transform, residual[index])
        return result

    return apply
