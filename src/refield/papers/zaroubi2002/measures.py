"""The parts of a reconstructed flow that figures and claims look at."""

from dataclasses import dataclass

import numpy as np

from refield.io.records import Record
from refield.papers.zaroubi2002.settings import ErrorLimits
from refield.support.arrays import Array

#: Thresholds for the paper's words. "Good" maps share half of their variance with the target, and
#: "stable" ones hold more signal than noise.
VERY_GOOD, GOOD, STABLE, A_FEW, MOST = 0.9, 0.7, 0.5, 2.0, 0.5
# Fewer give no slope worth the name.
_FEWEST_POINTS = 8


def in_plane(mock: Record, values: Array) -> Array:
    """The [SGY, SGX] image in a field; NaN outside the sphere."""
    axis = mock["axis"]
    image = values[: axis.size**2].reshape(axis.size, axis.size)
    return np.where(np.hypot.outer(axis, axis) <= axis[-1], image, np.nan)


def in_sphere(mock: Record, values: Array) -> Array:
    """The points of a field, or of a stack of them, that fill the sphere."""
    return values[..., mock["axis"].size ** 2 :]


def well_measured(maps: Array, limit: float) -> tuple[Array, float]:
    """The points where noisy maps scatter by under `limit`, raised if too few do; and that limit.

    An error about the truth would pick the points that agree with it, whatever the estimator.
    """
    scatter = maps.std(axis=0, ddof=1)
    limit = max(limit, float(np.sort(scatter)[:_FEWEST_POINTS][-1]))
    return scatter <= limit, limit


def slope(truth: Array, estimates: Array) -> Array:
    """The least-squares slope of each estimate against the truth."""
    return np.polyfit(truth, estimates.T, 1)[0]


def agreement(truth: Array, estimates: Array) -> float:
    """The mean of Pearson's r between the truth and each row of `estimates`."""
    return float(np.corrcoef(truth, estimates)[0, 1:].mean())


def likeness(maps: Array) -> float:
    """The mean of Pearson's r over all pairs of rows."""
    return float(np.corrcoef(maps)[np.triu_indices(len(maps), 1)].mean())


def flow_agreement(truth: Array, estimates: Array) -> float:
    """The same as `agreement` for vectors (3, points). A bulk flow is taken out of each."""
    a, b = (each - each.mean(axis=-1, keepdims=True) for each in (truth, estimates))
    return agreement(a.ravel(), b.reshape(-1, a.size))


@dataclass(frozen=True)
class Regions:
    """Where a trial looks: in several planes through the observer, and throughout the sphere."""

    #: Shape (planes, pixels, 3).
    planes: Array
    sphere: Array
    #: The half-width of the zone of avoidance, in degrees.
    avoidance: float

    @property
    def points(self) -> Array:
        return np.concatenate([*self.planes, self.sphere])

    def split(self, values: Array) -> tuple[Array, Array]:
        """The values at `points`, along the last axis: in the planes, and in the sphere."""
        return values[..., : -len(self.sphere)], values[..., -len(self.sphere) :]


def measure(
    regions: Regions, truth: Array, clean: Array, noisy: Array, limits: ErrorLimits
) -> dict[str, float]:
    """Compare the true fields (4, points) with those from a `clean` catalogue, and `noisy` ones."""
    (target, volume), (plane, cube), (maps, cubes) = map(regions.split, (truth, clean, noisy))
    error = np.sqrt(np.mean((maps[:, 0] - target[0]) ** 2, axis=0))
    ratio = (np.abs(target[0]) / error).reshape(len(regions.planes), -1)
    good, limit = well_measured(cubes[:, 0], limits.scatter)
    slopes = slope(volume[0, good], cubes[:, 0, good])

    sight = regions.planes.reshape(-1, 3).T
    sight = sight / np.linalg.norm(sight, axis=0)
    across = [v - sight * np.sum(sight * v, axis=0) for v in (target[1:], plane[1:])]
    x, y, z = regions.sphere.T
    hidden = np.degrees(np.arctan2(np.abs(z), np.hypot(x, y))) < regions.avoidance
    return {
        "coverage": agreement(target[0], plane[0]),
        "sphere_coverage": agreement(volume[0], cube[0]),
        "hidden": agreement(volume[0, hidden], cube[0, hidden]) if hidden.any() else np.nan,
        "agreement": agreement(target[0], maps[:, 0]),
        "likeness": likeness(maps[:, 0]),
        "slope": slope(target[0], maps[:, 0]).mean(),
        "signal": target[0].std(),
        "error": np.median(error),
        "ratio": np.median(ratio),
        "peak_ratio": ratio.max(axis=1).mean(),
        "shaded": np.mean(error < limits.shaded),
        "precise": np.mean(error < limits.scatter),
        "best_slope": slopes.mean() if limit == limits.scatter else np.nan,
        "best_slope_scatter": slopes.std(ddof=1),
        "best_share": good.mean(),
        "flow": flow_agreement(target[1:], maps[:, 1:]),
        "noise_free_flow": flow_agreement(target[1:], plane[1:]),
        "across": flow_agreement(*across),
    }
