"""The errors of reconstructed flows: exact from a dense inverse, and otherwise by simulation."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from refield.estimators.minimal_variance.covariances import Covariances
from refield.estimators.minimal_variance.data_inverse import DenseInverse
from refield.estimators.velocity.filter import VelocityFilter
from refield.estimators.velocity.iterative import IterativeInverse
from refield.operators.velocity.covariance import as_positions, as_radii
from refield.spaces.arguments import checked
from refield.support.arrays import Array
from refield.support.objects import PublicObject
from refield.support.progress import track
from refield.support.sampling import child_streams

# Triangular solves reach full speed on this many columns at once.
_COLUMNS = 768
# Below this fraction of the noise, the factor is too ill-conditioned for single precision.
_SINGLE_PRECISION_FRACTION = 0.01
_SINGLE_PRECISION_OBJECTS = 3000


@dataclass(frozen=True)
class FlowErrors(PublicObject):
    """The variances of truth, estimate and residual; each has ``std`` and ``slope``."""

    #: Of shape (points,).
    density: Covariances
    #: Of shape (3, points).
    velocity: Covariances
    #: Of shape (radii, 3).
    bulk_flow: Covariances
    #: How many simulations they come from; 0 if they are exact.
    samples: int


@checked(points="Mpc/h", radii="Mpc/h", velocity_points="Mpc/h")
def flow_errors(
    model: VelocityFilter,
    points: Array,
    radii: Array,
    *,
    velocity_points: Array | None = None,
    samples: int = 100,
    rng: np.random.Generator | None = None,
) -> FlowErrors:
    """The errors of the fields at `points`, and of the bulk flows in spheres of these `radii`.

    Parameters
    ----------
    model : VelocityFilter
        The filter whose errors are wanted.
    points : array (points, 3)
        Rows x, y, z in Mpc/h from the observer.
    radii : array (radii,)
        The radii of the spheres about the observer, in Mpc/h.
    velocity_points : array (points, 3)
        Other points for the velocity, whose errors vary more slowly and cost three times as
        much.
    samples : int
        How many catalogues an iterative filter simulates: each error is good to 1 / sqrt(2
        samples). A dense filter's errors are exact.
    rng : numpy.random.Generator
        The source of randomness; without it, every call differs.

    Returns
    -------
    FlowErrors
        `density`, `velocity` and `bulk_flow`, of shapes (points,), (3, points) and (radii,
        3). Each has `std`, the rms error, and `slope`, the expected slope of the estimate
        against the truth. They follow from the variances `prior` and `estimate`, and their
        covariance `cross`. Speeds are in km/s.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> positions = rf.mocks.survey_positions(200, rng=rng)
    >>> spectrum = rf.spectra.matter_spectrum()
    >>> model = rf.VelocityFilter(positions, spectrum, noise=200.0, growth_rate=0.5)
    >>> rf.flow_errors(model, positions[:5], np.array([30.0])).velocity.std.shape
    (3, 5)
    """
    points, radii = as_positions(points, "points"), as_radii(radii)
    others = points if velocity_points is None else as_positions(velocity_points, "points")
    if isinstance(model.inverse, DenseInverse):
        return _exact(model, model.inverse, points, others, radii)
    return _simulated(model, model.inverse, points, others, radii, child_streams(samples, rng))


def _exact(
    model: VelocityFilter, inverse: DenseInverse, points: Array, others: Array, radii: Array
) -> FlowErrors:
    theory, count = model.theory, len(model.noise)
    prior = np.repeat([theory.bulk_flow_variance(radius) for radius in radii], 3)
    bulk = inverse.covariances(theory.with_bulk_flow(radii).reshape(-1, count).T, prior)

    single = count > _SINGLE_PRECISION_OBJECTS and inverse.fraction >= _SINGLE_PRECISION_FRACTION
    inverse = inverse.in_single_precision() if single else inverse
    variances = theory.field_variances(model.smoothing)

    def at(places: Array, which: slice) -> Covariances:
        kinds = len(variances[which])
        parts = []
        for chunk in track(np.array_split(places, 1 + kinds * len(places) // _COLUMNS), "errors"):
            rows = np.empty((kinds, len(chunk), count), "f4" if single else "f8")
            for block in theory.blocks(len(chunk)):
                rows[:, block] = theory.with_fields(chunk[block], model.smoothing)[which]
            prior = np.repeat(variances[which], len(chunk))
            parts.append(inverse.covariances(rows.reshape(-1, count).T, prior).reshape(kinds, -1))
        return Covariances.concatenate(parts)

    density, velocity = at(points, slice(1)).reshape(-1), at(others, slice(1, 4))
    return FlowErrors(density, velocity, bulk.reshape(-1, 3), 0)


def _simulated(
    model: VelocityFilter,
    inverse: IterativeInverse,
    points: Array,
    others: Array,
    radii: Array,
    generators: Iterable[np.random.Generator],
) -> FlowErrors:
    places = np.concatenate([points, others])
    modes = model.modes(places, radii.max())
    runs = []
    for rng in generators:
        white = rng.standard_normal(modes.input_shape)
        data = modes(white) + model.draw_noise(rng)
        truth = modes.fields(white, places, model.smoothing), modes.bulk_flow(white, radii)
        runs.append((*truth, inverse.solution(data, rough=True).x))
    fields, flows, weights = (np.stack(each) for each in zip(*runs, strict=True))
    estimates, split = model.fields(weights, places), len(points)
    return FlowErrors(
        Covariances.of_samples(fields[:, 0, :split], estimates[:, 0, :split]),
        Covariances.of_samples(fields[:, 1:, split:], estimates[:, 1:, split:]),
        Covariances.of_samples(flows, model.bulk_flow(weights, radii)),
        len(runs),
    )
