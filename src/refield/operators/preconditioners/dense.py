"""The inverse of the covariance among a few thousand values, by Cholesky's factors."""

import numpy as np

from refield.spaces.space import Space
from refield.support.arrays import Array, ArrayFunction

# Within these limits the set-up takes under a second.
_MOST_VALUES, _HIGHEST_LMAX = 3200, 400
#: From this ratio of signal to noise at a sphere's lmax, the band limit is sharp, and a sparse
#: inverse needs a hundred iterations.
SHARP_EDGE = 20.0
# It needs as many from this ratio in the strongest mode of spin 2.
_DEEP_SPIN_2 = 1e4
# The angles times the multipoles of the table, whose interpolation must stay under the noise.
_TABLE = 2e7


def dense_pays(space: Space, autos: Array, noise: float, count: int) -> bool:
    """Whether a dense factor beats a sparse one for `count` values with this typical `noise`.

    `autos` is the signal's variance for each [component, mode].
    """
    if count > _MOST_VALUES or getattr(space.base, "lmax", 0) > _HIGHEST_LMAX:
        return False
    sharp = space.at_band_limit(autos).max() > SHARP_EDGE * noise
    return bool(sharp or (space.spin and autos.max() > _DEEP_SPIN_2 * noise))


def dense_inverse(
    space: Space, mode_variance: Array, noise: Array, chosen: Array, white: Array | None = None
) -> ArrayFunction:
    """The inverse of the covariance that `Vecchia` approximates, given the same arguments."""
    from scipy.linalg import LinAlgError, cho_factor, cho_solve

    from refield.operators.preconditioners.kernels import covariances_among  # Slow to load.
    from refield.operators.preconditioners.pair_covariance import pair_covariance

    lmax = getattr(space.base, "lmax", 0) + 16
    fineness = int(np.clip(_TABLE / (16 * lmax**2), 1, 100))
    table = pair_covariance(space, mode_variance, white, fineness)
    places = np.argwhere(
        np.broadcast_to(chosen, (space.components, *space.pixel_shape))
        .reshape(space.components, -1)
        .T
    )
    values = places[:, 1] * space.pixel_count + places[:, 0]
    matrix = covariances_among(values, table)
    signal, floor = matrix.diagonal().copy(), 1e-12
    while True:
        np.fill_diagonal(matrix, signal * (1 + floor) + noise.ravel()[values])
        try:
            factor = cho_factor(matrix.T, check_finite=False)
            break
        except LinAlgError:  # The table's interpolation has made it indefinite.
            floor = max(30 * floor, 1e-9)
            if floor > 1:
                raise

    def solve(field: Array) -> Array:
        result = np.zeros(field.shape)
        result.ravel()[values] = cho_solve(factor, field.take(values), check_finite=False)
        return result

    return solve
