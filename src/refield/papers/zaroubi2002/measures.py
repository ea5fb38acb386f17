"""The parts of a reconstructed flow that figures and claims look at."""

from dataclasses import dataclass

import numpy as np

from refield.io.records import Record
from refield.papers.zaroubi2002.settings import ErrorLimits
from refield.support.arrays import Array

#: Thresholds for the paper's words. "Good" maps share half of their variance with the target.
VERY_GOOD, GOOD, A_FEW = 0.9, 0.7, 2.0
#: A slope against the truth that is further than this from 1 counts as a bias.
BIAS = 0.1
#: A slope is judged only on at least this share of the sphere. A tenth of SEcat's holds three
#: smoothing volumes, (2 pi)^(3/2) R^3, at R = 12 Mpc/h.
LEAST_SHARE = 0.1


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
    limit = max(limit, float(np.quantile(scatter, LEAST_SHARE, method="higher")))
    return scatter <= limit, limit


def slope(truth: Array, estimates: Array) -> Array:
    """The least-squares slope of each estimate against the truth."""
    return np.polyfit(truth, estimates.T, 1)[0]


def slope_error(points: Array, truth: Array, estimate: Array) -> float:
    """The error of one slope, from leaving out each octant about the observer in turn.

    Neighbouring points of a smoothed field are far from independent, as a plain fit would assume.
    """
    octants = (points > 0) @ [1, 2, 4]
    kept = [octants != each for each in np.unique(octants)]
    slopes = [slope(truth[each], estimate[each]) for each in kept if each.sum() > 1]
    return float(np.sqrt((len(slopes) - 1) * np.var(slopes))) if len(slopes) > 1 else np.nan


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


def of_density(
    regions: Regions, truth: Array, clean: Array, noisy: Array, limits: ErrorLimits
) -> dict[str, float]:
    """Compare the true density with that from a `clean` catalogue, and with rows of `noisy`."""
    (target, volume), (plane, cube), (maps, cubes) = map(regions.split, (truth, clean, noisy))
    error = np.sqrt(np.mean((maps - target) ** 2, axis=0))
    ratio = (np.abs(target) / error).reshape(len(regions.planes), -1)
    good = well_measured(cubes, limits.scatter)[0]
    slopes = slope(volume[good], cubes[:, good])
    x, y, z = regions.sphere.T
    hidden = np.degrees(np.arctan2(np.abs(z), np.hypot(x, y))) < regions.avoidance
    return {
        "coverage": agreement(target, plane),
        "sphere_coverage": agreement(volume, cube),
        "hidden": agreement(volume[hidden], cube[hidden]) if hidden.any() else np.nan,
        "agreement": agreement(target, maps),
        "likeness": likeness(maps),
        "slope": slope(target, maps).mean(),
        "amplitude": np.sqrt(np.mean(maps**2) / np.mean(target**2)),
        "signal": target.std(),
        "error": np.median(error),
        "ratio": np.median(ratio),
        "peak_ratio": ratio.max(axis=1).mean(),
        "shaded": np.mean(error < limits.shaded),
        "precise": np.mean(error < limits.scatter),
        "best_slope": slopes.mean(),
        "best_slope_scatter": slopes.std(ddof=1),
        "best_share": good.mean(),
    }


def of_flow(regions: Regions, truth: Array, clean: Array, noisy: Array) -> dict[str, float]:
    """The same for velocities (3, points), in the planes."""
    target, plane, maps = (regions.split(each)[0] for each in (truth, clean, noisy))
    return {"flow": flow_agreement(target, maps), "noise_free_flow": flow_agreement(target, plane)}
