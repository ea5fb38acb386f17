"""How an estimate compares with the truth: against k or l, radius and density.

Each curve is a simple function of sums over pixels or modes. A sweep adds those sums over its
realisations before it takes that function, since a mean of ratios is biased where modes are few.
"""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property, wraps
from typing import Any

import numpy as np

from refield.spaces.arguments import checked, on_space, wavenumber
from refield.spaces.bands import Bands, usual_bands
from refield.spaces.grid import Grid
from refield.spaces.space import Space
from refield.support.arrays import Array
from refield.support.errors import InputError
from refield.support.objects import PublicObject
from refield.validation.masked_spectra import paired_spectra

#: The number of bins of a curve, unless another is asked for.
BINS = 12
# Bins of 1 + delta fill this many decades, and those of other fields this many times their rms.
_DECADES, _RMS_RANGE = 3, 6


def _plain(values: Any) -> Array:
    """Numbers, with NaN for those that are masked."""
    return np.ma.filled(np.ma.asarray(values, float), np.nan)


@dataclass(frozen=True, eq=False)
class Curve(PublicObject):
    """Values against a coordinate. A metric of your own may return one to a sweep.

    Parameters
    ----------
    x, y : array
        The coordinate, and the value there. Both have one axis, and the same length.
    x_label : str
        The name of the coordinate, for a figure's axis.

    Examples
    --------
    >>> import refield as rf
    >>> rf.Curve([1, 2], [0.9, 0.5], x_label="height")
    <Curve of 2 points against height, from 1 to 2>
    """

    x: Array
    y: Array
    _: KW_ONLY
    x_label: str = "x"

    def __post_init__(self) -> None:
        x, y = _plain(self.x), _plain(self.y)
        if x.ndim != 1 or x.shape != y.shape:
            raise InputError(f"A curve needs one y for each x, not {y.shape} for {x.shape}.")
        object.__setattr__(self, "x", x)
        object.__setattr__(self, "y", y)

    def __repr__(self) -> str:
        span = f", from {self.x[0]:.3g} to {self.x[-1]:.3g}" if self.x.size else ""
        return f"<Curve of {self.x.size} points against {self.x_label}{span}>"


@dataclass(frozen=True)
class Sums:
    """What one realisation adds to a curve: `values` [sum, bin] in the bins at `x`."""

    x: Array
    values: Array
    x_label: str


@dataclass(frozen=True)
class CurveKind:
    """A kind of curve: the attribute of `Comparison` with its sums, and its function of those."""

    sums: str
    of: Callable[..., Array]

    def __call__(self, values: Array) -> Array:
        """The curve of these sums. It is NaN in a bin that they do not determine."""
        with np.errstate(divide="ignore", invalid="ignore"):
            found = self.of(*values)
        return np.where(np.isfinite(found), found, np.nan)


def _pearson(count: Array, e: Array, t: Array, ee: Array, tt: Array, et: Array) -> Array:
    return (count * et - e * t) / np.sqrt((count * ee - e**2) * (count * tt - t**2))


def _rms(count: Array, squares: Array) -> Array:
    return np.sqrt(squares / count)


CURVE_KINDS = {
    "r_k": CurveKind("spectra", lambda ee, tt, et: et / np.sqrt(ee * tt)),
    "transfer_k": CurveKind("spectra", lambda ee, tt, et: et / tt),
    "power_ratio_k": CurveKind("spectra", lambda ee, tt, et: ee / tt),
    "r_radius": CurveKind("moments_in_shells", _pearson),
    "error_radius": CurveKind("errors_in_shells", _rms),
    "pull_radius": CurveKind("pulls_in_shells", _rms),
    "error_density": CurveKind("errors_by_truth", _rms),
    "band_error": CurveKind("errors_in_bands", _rms),
}
#: The statistic of a user's own curves, whose sums are 1 and the value.
MEAN = CurveKind("", lambda count, total: total / count)


@dataclass(frozen=True)
class Comparison:
    """An estimate beside its truth. The arguments are those of the functions below."""

    estimate: Array = field(repr=False)
    truth: Array = field(repr=False)
    #: A space; or an observation, which also tells its observer and whether it is periodic.
    where: Any = None
    _: KW_ONLY
    error: Array | float | None = field(default=None, repr=False)
    mask: Array | None = field(default=None, repr=False)
    bins: Any = BINS
    periodic: bool | None = None
    centre: Sequence[float] | None = None
    #: Whether the truth is a density contrast.
    density: bool = False
    #: The wavenumber of each element, if these are band powers and not maps.
    k: Array | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        shapes = np.shape(self.estimate), np.shape(self.truth)
        if shapes[0] != shapes[1]:
            raise InputError(f"The estimate has the shape {shapes[0]}, but the truth {shapes[1]}.")
        if np.ndim(self.bins) == 0 and not isinstance(self.bins, Bands) and self.bins < 1:
            raise InputError(f"A curve needs at least one bin, not {self.bins}.")

    def sums(self, name: str) -> Sums:
        """Those of a curve. It is an `InputError` if these maps cannot have that curve."""
        return getattr(self, CURVE_KINDS[name].sums)

    def curve(self, name: str) -> Curve:
        """The curve of this one realisation."""
        sums = self.sums(name)
        return Curve(sums.x, CURVE_KINDS[name](sums.values), x_label=sums.x_label)

    @cached_property
    def spectra(self) -> Sums:
        space = self._space
        if self._maps[0].shape != space.shape:
            space = space.with_spin(0)
        self._require_maps_of(space.pixel_shape)
        kept = np.asarray(self._kept.reshape(-1, *space.pixel_shape).all(axis=0))
        bands = self.bins if isinstance(self.bins, Bands) else usual_bands(space, self.bins)
        periodic = getattr(self.where, "periodic", True) if self.periodic is None else self.periodic
        estimate, truth = (each.reshape(-1, *space.shape) for each in self._maps)
        with np.errstate(invalid="ignore"):  # A user's own band may be empty.
            powers = paired_spectra(estimate, truth, space, bands, kept, periodic=periodic)
        return Sums(bands.average(space, space.wavenumbers), powers, self._wavenumber)

    @cached_property
    def moments_in_shells(self) -> Sums:
        e, t = self._maps
        return self._in_shells(e, t, e * e, t * t, e * t)

    @cached_property
    def errors_in_shells(self) -> Sums:
        return self._in_shells(self._squared_errors)

    @cached_property
    def pulls_in_shells(self) -> Sums:
        if self.error is None:
            raise InputError("Pulls need the estimate's error.")
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._in_shells(self._squared_errors / np.square(self.error))

    @cached_property
    def errors_by_truth(self) -> Sums:
        # The bins lie on a fixed lattice, so that all realisations share them.
        truth = self._maps[1][self._kept]
        if self.density:
            width, level = _DECADES / self.bins, np.log10(np.maximum(1 + truth, 1e-2))
        else:
            width, level = _RMS_RANGE / self.bins, truth / (np.sqrt(np.mean(truth**2)) or 1.0)
        steps, index = np.unique(np.round(level / width), return_inverse=True)
        sums = np.array([np.bincount(index), np.bincount(index, self._squared_errors[self._kept])])
        if self.density:
            return Sums(10 ** (width * steps), sums, "true 1 + delta")
        return Sums(width * steps + 0.0, sums, "truth / its rms")

    @cached_property
    def errors_in_bands(self) -> Sums:
        if self.k is None or np.shape(self.k) != self._kept.shape[-1:]:
            raise InputError("The error of bands needs band powers, and one k for each band.")
        sums = np.array([self._kept, np.where(self._kept, self._squared_errors, 0.0)])
        summed = sums.reshape(2, -1, len(self.k)).sum(axis=1)
        return Sums(np.asarray(self.k, float), summed, self._wavenumber)

    @cached_property
    def _maps(self) -> tuple[Array, Array]:
        return _plain(self.estimate), _plain(self.truth)

    @cached_property
    def _kept(self) -> Array:
        kept = np.isfinite(self._maps[0]) & np.isfinite(self._maps[1])
        if self.mask is not None:
            self._require_maps_of(np.shape(self.mask), "mask")
            kept &= np.asarray(self.mask) > 0
        if not kept.any():
            raise InputError("No element has both an estimate and a truth.")
        return kept

    @cached_property
    def _squared_errors(self) -> Array:
        return (self._maps[0] - self._maps[1]) ** 2

    @property
    def _space(self) -> Space:
        space = getattr(self.where, "space", self.where)
        if not isinstance(space, Space):
            raise InputError("It needs maps on a grid or on the sphere.")
        space = space.base.with_spin(space.spin)
        return space.flattened()

    @property
    def _wavenumber(self) -> str:
        space, geometry = (getattr(self.where, key, None) for key in ("space", "geometry"))
        space = space or self.where
        curved = getattr(space, "curved", False)
        return "l" if curved or getattr(geometry, "angular", False) else "k"

    def _require_maps_of(self, shape: tuple[int, ...], what: str = "space") -> None:
        if (own := self._maps[0].shape)[-len(shape) :] != shape:
            raise InputError(f"The maps have the shape {own}, but their {what} {shape}.")

    def _distances(self) -> Array:
        if np.ndim(points := getattr(self.where, "points", ())) == 2:
            return np.linalg.norm(np.asarray(points), axis=1)
        if not isinstance(grid := self._space, Grid):
            raise InputError("A map of the whole sky has no radius.")
        centre = getattr(self.where, "observer", None) if self.centre is None else self.centre
        origin = np.divide(grid.size, 2) if centre is None else np.asarray(centre)[::-1]
        if origin.shape != (grid.ndim,):
            raise InputError(f"The centre needs {grid.ndim} coordinates, not {centre}.")
        offsets = (axis - start for axis, start in zip(grid.coordinates(), origin, strict=True))
        return np.sqrt(sum(each**2 for each in offsets))

    def _in_shells(self, *terms: Array) -> Sums:
        """The number of pixels in each shell, and the sum of each term over them."""
        distances = self._distances()
        self._require_maps_of(distances.shape)
        edges = np.histogram_bin_edges(distances, self.bins)
        radii = np.broadcast_to(distances, self._kept.shape)[self._kept]
        weights = [None, *(each[self._kept] for each in terms)]
        sums = np.array([np.histogram(radii, edges, weights=each)[0] for each in weights], float)
        return Sums((edges[1:] + edges[:-1]) / 2, sums, "radius")


def _or_observation(curve: Callable[..., Curve]) -> Callable[..., Curve]:
    """Let an observation stand for its space, as it does in a user's metric."""
    parameters = inspect.signature(curve).parameters

    @wraps(curve)
    def call(*arguments: Any, **options: Any) -> Curve:
        if len(arguments) != 3 or not hasattr(observation := arguments[2], "space"):
            return curve(*arguments, **options)
        known = {"periodic": observation.periodic, "centre": getattr(observation, "observer", None)}
        implied = {key: value for key, value in known.items() if key in parameters}
        return curve(*arguments[:2], observation.space, **implied | options)

    return call


@_or_observation
@checked()
def r_k(
    estimate: Array,
    truth: Array,
    space: Space,
    *,
    mask: Array | None = None,
    bins: int | Bands = BINS,
    periodic: bool = True,
) -> Curve:
    """The correlation of an estimate with the truth, against k or l.

    It is their cross power over the root of the product of their own powers. Under a mask, or
    with edges that are not periodic, larger scales are kept from leaking into each band.

    Parameters
    ----------
    estimate, truth : array
        The maps. Pixels that are NaN in either are left out.
    space : Grid, Sphere or observation
        Their pixels. An observation also tells whether they are periodic.
    mask : array
        True for the pixels to use; by default all. The others have no effect.
    bins : int or Bands
        The number of bands, of equal width in log k up to the Nyquist frequency or
        l = 2 nside; or the bands themselves.
    periodic : bool
        Whether opposite edges meet.

    Returns
    -------
    Curve
        r at the mean k of each band.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> truth = np.random.default_rng(1).standard_normal((16, 16))
    >>> rf.validation.r_k(truth / 2, truth, rf.Grid((16, 16)), bins=2).y.round(2)
    array([1., 1.])
    """
    return Comparison(estimate, truth, space, mask=mask, bins=bins, periodic=periodic).curve("r_k")


@_or_observation
@checked()
def transfer_k(
    estimate: Array,
    truth: Array,
    space: Space,
    *,
    mask: Array | None = None,
    bins: int | Bands = BINS,
    periodic: bool = True,
) -> Curve:
    """The transfer function: the cross power with the truth over the true power.

    It is the factor by which the estimate holds each true mode. Masks are treated as by `r_k`.

    Parameters
    ----------
    estimate, truth : array
        The maps. Pixels that are NaN in either are left out.
    space : Grid, Sphere or observation
        Their pixels. An observation also tells whether they are periodic.
    mask : array
        True for the pixels to use; by default all. The others have no effect.
    bins : int or Bands
        The number of bands, of equal width in log k up to the Nyquist frequency or
        l = 2 nside; or the bands themselves.
    periodic : bool
        Whether opposite edges meet.

    Returns
    -------
    Curve
        The factor at the mean k or l of each band.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> truth = np.random.default_rng(1).standard_normal((16, 16))
    >>> rf.validation.transfer_k(truth / 2, truth, rf.Grid((16, 16)), bins=2).y.round(2)
    array([0.5, 0.5])
    """
    return Comparison(estimate, truth, space, mask=mask, bins=bins, periodic=periodic).curve(
        "transfer_k"
    )


@_or_observation
@checked()
def power_ratio_k(
    estimate: Array,
    truth: Array,
    space: Space,
    *,
    mask: Array | None = None,
    bins: int | Bands = BINS,
    periodic: bool = True,
) -> Curve:
    """The power of an estimate over that of the truth, against k or l.

    Masks are treated as by `r_k`.

    Parameters
    ----------
    estimate, truth : array
        The maps. Pixels that are NaN in either are left out.
    space : Grid, Sphere or observation
        Their pixels. An observation also tells whether they are periodic.
    mask : array
        True for the pixels to use; by default all. The others have no effect.
    bins : int or Bands
        The number of bands, of equal width in log k up to the Nyquist frequency or
        l = 2 nside; or the bands themselves.
    periodic : bool
        Whether opposite edges meet.

    Returns
    -------
    Curve
        The ratio at the mean k or l of each band.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> truth = np.random.default_rng(1).standard_normal((16, 16))
    >>> rf.validation.power_ratio_k(truth / 2, truth, rf.Grid((16, 16)), bins=2).y.round(2)
    array([0.25, 0.25])
    """
    return Comparison(estimate, truth, space, mask=mask, bins=bins, periodic=periodic).curve(
        "power_ratio_k"
    )


@_or_observation
@checked(centre=on_space, bins=on_space)
def r_radius(
    estimate: Array,
    truth: Array,
    space: Space,
    *,
    mask: Array | None = None,
    bins: int | Sequence[float] = BINS,
    centre: Sequence[float] | None = None,
) -> Curve:
    """Pearson's correlation of an estimate with the truth, in shells round a centre.

    Parameters
    ----------
    estimate, truth : array
        The maps. Pixels that are NaN in either are left out.
    space : Grid or observation
        Their pixels. An observation also tells whether they are periodic, and its observer.
    mask : array
        True for the pixels to use; by default all. The others have no effect.
    bins : int or sequence of float
        The number of equally wide shells, or their edges.
    centre : sequence of float
        x, y, z from the box's corner; by default the box's centre.

    Returns
    -------
    Curve
        The coefficient at the middle of each shell.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> truth = np.random.default_rng(1).standard_normal((16, 16))
    >>> rf.validation.r_radius(truth + 2, truth, rf.Grid((16, 16)), bins=2).y.round(2)
    array([1., 1.])
    """
    compared = Comparison(estimate, truth, space, mask=mask, bins=bins, centre=centre)
    return compared.curve("r_radius")


@_or_observation
@checked(centre=on_space, bins=on_space)
def error_radius(
    estimate: Array,
    truth: Array,
    space: Space,
    *,
    mask: Array | None = None,
    bins: int | Sequence[float] = BINS,
    centre: Sequence[float] | None = None,
) -> Curve:
    """The rms of estimate - truth, in shells round a centre.

    Parameters
    ----------
    estimate, truth : array
        The maps. Pixels that are NaN in either are left out.
    space : Grid or observation
        Their pixels. An observation also tells whether they are periodic, and its observer.
    mask : array
        True for the pixels to use; by default all. The others have no effect.
    bins : int or sequence of float
        The number of equally wide shells, or their edges.
    centre : sequence of float
        x, y, z from the box's corner; by default the box's centre.

    Returns
    -------
    Curve
        The rms error at the middle of each shell.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> truth = np.random.default_rng(1).standard_normal((16, 16))
    >>> rf.validation.error_radius(truth + 2, truth, rf.Grid((16, 16)), bins=2).y.round(2)
    array([2., 2.])
    """
    compared = Comparison(estimate, truth, space, mask=mask, bins=bins, centre=centre)
    return compared.curve("error_radius")


@_or_observation
@checked(centre=on_space, bins=on_space)
def pull_radius(
    estimate: Array,
    truth: Array,
    space: Space,
    *,
    error: Array | float,
    mask: Array | None = None,
    bins: int | Sequence[float] = BINS,
    centre: Sequence[float] | None = None,
) -> Curve:
    """The rms of (estimate - truth) / error, in shells round a centre.

    Parameters
    ----------
    estimate, truth : array
        The maps. Pixels that are NaN in either are left out.
    space : Grid or observation
        Their pixels. An observation also tells whether they are periodic, and its observer.
    error : float or array
        The stated standard deviation of each pixel.
    mask : array
        True for the pixels to use; by default all. The others have no effect.
    bins : int or sequence of float
        The number of equally wide shells, or their edges.
    centre : sequence of float
        x, y, z from the box's corner; by default the box's centre.

    Returns
    -------
    Curve
        The rms pull at the middle of each shell. It is 1 if the errors are right.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> truth = np.random.default_rng(1).standard_normal((16, 16))
    >>> rf.validation.pull_radius(truth + 2, truth, rf.Grid((16, 16)), error=4, bins=2).y.round(2)
    array([0.5, 0.5])
    """
    compared = Comparison(estimate, truth, space, error=error, mask=mask, bins=bins, centre=centre)
    return compared.curve("pull_radius")


def error_density(
    estimate: Array,
    truth: Array,
    *,
    mask: Array | None = None,
    bins: int = BINS,
    density: bool = True,
) -> Curve:
    """The rms of estimate - truth, against the true density.

    Parameters
    ----------
    estimate, truth : array
        The maps. Pixels that are NaN in either are left out.
    mask : array
        True for the pixels to use; by default all. The others have no effect.
    bins : int
        The number of bins in three decades of 1 + delta, or in six times the truth's rms.
    density : bool
        Whether the maps are density contrasts. If not, the bins are linear in the truth.

    Returns
    -------
    Curve
        The rms error against 1 + delta, or else against the truth over its rms.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> truth = np.random.default_rng(1).standard_normal((16, 16))
    >>> delta = np.exp(truth) - 1
    >>> float(rf.validation.error_density(delta + 2, delta).y.max().round(2))
    2.0
    """
    return Comparison(estimate, truth, mask=mask, bins=bins, density=density).curve("error_density")


@checked(k=wavenumber)
def band_error(estimate: Array, truth: Array, k: Array) -> Curve:
    """The rms error of band powers, against k or l.

    Parameters
    ----------
    estimate, truth : array
        The bands' amplitudes, along the last axis. The rms is taken over any other axes,
        such as that of the realisations.
    k : array
        The k or l of each band.

    Returns
    -------
    Curve
        The rms of estimate - truth in each band.

    Examples
    --------
    >>> import refield as rf
    >>> rf.validation.band_error([[1.5, 1], [0.5, 1]], [[1, 1], [1, 1]], [10, 20]).y
    array([0.5, 0. ])
    """
    return Comparison(estimate, truth, k=k).curve("band_error")
