"""From a catalogue of ellipticities to maps of the shear and of its noise."""

from dataclasses import dataclass

import numpy as np

from refield.operators.pixel_coverage import (
    MOST_PARTS,
    PixelParts,
    coverage_covariance,
    parts_a_side,
)
from refield.spaces.arguments import checked
from refield.spaces.grid import Grid
from refield.spaces.space import Space
from refield.spaces.sphere import Sphere
from refield.spaces.tangent_plane import TangentPlane
from refield.support.arrays import Array, divide_or_zero
from refield.support.errors import InputError, warn
from refield.support.objects import PublicObject

# The projection stretches lengths by 3% this far from its centre, and by 33% at the limit.
_FLAT_RADIUS, _LARGEST_RADIUS = np.radians(10.0), np.radians(30.0)
_MOST_PIXELS = 8192**2
_GALAXIES_A_PIXEL = 10
_GALAXIES_A_CLASS, _MOST_CLASSES = 1000, 20
# Pixels are split into parts that hold at least so many galaxies on average.
_GALAXIES_A_PART = 0.25
# The error of partly covered pixels counts from this share of the noise's variance.
_NOTABLE_COVERAGE = 1e-3


@dataclass(frozen=True)
class BinnedShear(PublicObject):
    """The weighted mean ellipticity in each pixel, ready for `wiener_shear`."""

    space: Space
    #: (g1, g2) in the space's convention; 0 in empty pixels.
    shear: Array
    #: The standard deviation of one component.
    noise: Array
    #: The number of galaxies.
    counts: Array
    #: RA and Dec of a grid's centre, in degrees. Its projection is gnomonic, and RA grows with x.
    centre: tuple[float, float] | None

    @property
    def mask(self) -> Array:
        """True where there are galaxies."""
        return self.counts > 0


@checked(ra="deg", dec="deg", pixel="rad")
def bin_shear(
    ra: Array,
    dec: Array,
    e1: Array,
    e2: Array,
    *,
    weight: Array | None = None,
    bias: Array | None = None,
    subset: Array | None = None,
    pixel: float | None = None,
    sphere: Sphere | None = None,
) -> BinnedShear:
    """Bin galaxies' ellipticities into a shear map, with its noise.

    The shear is g = sum w e / sum w, with variance sum w^2 sigma^2 / (sum w)^2. The shape
    noise sigma is measured from the catalogue, as a function of weight. Where the galaxies
    cover only a part of a pixel, the shear's structure within the pixel adds to that variance.

    Parameters
    ----------
    ra, dec : array (galaxies,)
        The positions, in degrees.
    e1, e2 : array (galaxies,)
        Calibrated estimates of the shear: e1 stretches east-west, and e2 towards the
        north-east.
    weight : array (galaxies,)
        The weight w of each galaxy; 1 by default.
    bias : array (galaxies,)
        The multiplicative bias m of each. The mean is then sum w e / sum w (1 + m).
    subset : array of bool
        Whether each galaxy is binned. The pixels are those of the whole catalogue.
    pixel : float
        The side of a flat pixel in radians. With neither this nor `sphere`, flat pixels
        hold about ten galaxies each.
    sphere : Sphere
        HEALPix pixels, in place of flat ones.

    Returns
    -------
    BinnedShear
        `shear`, the maps (g1, g2) on its `space`; `noise`, the standard deviation of one
        component; `counts` and `mask`; and `centre`, the RA and Dec of a flat map in
        degrees.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> ra, dec = rng.uniform(10, 11, 5000), rng.uniform(-0.5, 0.5, 5000)
    >>> e1, e2 = rng.normal(0, 0.26, (2, 5000))
    >>> binned = rf.bin_shear(ra, dec, e1, e2, pixel=np.radians(0.1))
    >>> len(binned.shear), int(binned.counts.sum())
    (2, 5000)
    """
    placed = PlacedShapes(ra, dec, e1, e2, weight=weight, bias=bias, pixel=pixel, sphere=sphere)
    return placed.binned(subset)[0]


class PlacedShapes:
    """A catalogue on the pixels of `bin_shear`, from which any subset can be binned."""

    def __init__(
        self,
        *columns: Array,
        weight: Array | None,
        bias: Array | None,
        pixel: float | None,
        sphere: Sphere | None,
    ) -> None:
        if pixel is not None and sphere is not None:
            raise InputError("Give a pixel size, for a flat map, or a sphere, but not both.")
        ra, dec, self.ellipticity, self.weight, self._kept = _checked(*columns, weight, bias)
        self.ra, self.dec = np.degrees(ra), np.degrees(dec)
        self.space: Space
        if sphere is not None:
            import healpy

            self.space, self._centre = sphere.with_spin(2), None
            self.pixel, self._part = sphere.parts_at(ra, dec, MOST_PARTS)
            colatitude, longitude = healpy.pix2ang(sphere.nside, self.pixel)
            # HEALPix measures angles from the south, not the east: a quarter turn, which is a sign.
            self.ellipticity *= -TangentPlane(longitude, np.pi / 2 - colatitude).spin_factor(
                ra, dec
            )
        else:
            plane = _central_plane(ra, dec)
            self.space, self.pixel, self._part = _grid_around(plane, ra, dec, pixel)
            self._centre = (float(np.degrees(plane.ra) % 360), float(np.degrees(plane.dec)))
            self.ellipticity *= plane.spin_factor(ra, dec)

    def rows(self, subset: Array | None) -> Array:
        """Its galaxies that are in a subset of the catalogue's rows."""
        if subset is not None and np.shape(subset) != self._kept.shape:
            raise InputError(f"subset needs one value for each of the {self._kept.size} galaxies.")
        rows = (
            np.arange(self.pixel.size)
            if subset is None
            else np.flatnonzero(np.asarray(subset)[self._kept])
        )
        if rows.size < 2:
            raise InputError("The catalogue has fewer than two galaxies with a weight above 0.")
        return rows

    def binned(self, subset: Array | None) -> tuple[BinnedShear, float, PixelParts | None]:
        """The maps; the variance of a component of their signal; and the parts of the pixels."""
        rows, space = self.rows(subset), self.space
        index, ellipticity, weight = self.pixel[rows], self.ellipticity[rows], self.weight[rows]

        def total(values: Array) -> Array:
            return np.bincount(index, values, space.pixel_count).reshape(space.pixel_shape)

        weights, counts = total(weight), total(np.ones(index.size))
        sums = np.stack([total(weight * ellipticity.real), total(weight * ellipticity.imag)])
        # Two galaxies of one pixel share the shear and not the noise.
        pairs = np.sum(weights**2) - np.sum(weight**2)
        products = np.sum(sums**2) - np.sum(np.abs(weight * ellipticity) ** 2)
        enough_pairs = np.count_nonzero(counts > 1) > 0.1 * np.count_nonzero(counts)
        signal = max(products / (2 * pairs), 0.0) if enough_pairs else 0.0
        variance = total(weight**2 * _shape_variance(ellipticity, weight, signal))
        variance = divide_or_zero(variance, weights**2)

        parts, pixels = None, int(np.count_nonzero(counts))
        if (side := parts_a_side(pixels, index.size / pixels / _GALAXIES_A_PART)) > 1:
            y, x = (
                each // (MOST_PARTS // side) for each in np.divmod(self._part[rows], MOST_PARTS)
            )
            parts = PixelParts.of(index, y * side + x, side, weight, ellipticity)
            own = variance.flat[parts.pixels]
            further = coverage_covariance(parts, parts)[1] / 2
            if np.mean(further / own) > _NOTABLE_COVERAGE:
                variance.flat[parts.pixels] = np.maximum(own + further, own / 4)
        maps = divide_or_zero(sums, weights), np.sqrt(variance), counts.astype(int)
        return BinnedShear(space, *maps, self._centre), signal, parts


def _checked(*given: Array | None) -> tuple[Array, ...]:
    """Check the columns of `bin_shear`; return RA, Dec, e1 + i e2, the weights, and which
    rows those are.
    """
    shape, defaults = np.shape(given[0]), (0, 0, 0, 0, 1, 0)  # type: ignore[arg-type]
    columns = [np.full(shape, d) if x is None else x for x, d in zip(given, defaults, strict=True)]
    if len({np.shape(column) for column in columns}) > 1 or len(shape) != 1:
        raise InputError("ra, dec, e1, e2, weight and bias must be columns of one length.")
    table = np.array(columns, float)
    if np.any(table[4] < 0):
        raise InputError("Some weights are negative. Remove those galaxies, or give them weight 0.")
    kept = (table[4] != 0) & np.isfinite(table).all(axis=0)
    if lost := np.count_nonzero(table[4]) - np.count_nonzero(kept):
        warn(f"{lost} galaxies with NaN or infinite values were left out.")
    ra, dec, e1, e2, weight, bias = table if kept.all() else table[:, kept]
    if ra.size < 2:
        raise InputError("The catalogue has fewer than two galaxies with a weight above 0.")
    if np.abs(dec).max() > 90:
        raise InputError(f"Dec reaches {np.abs(dec).max():g} degrees. Are RA and Dec swapped?")
    if (largest := np.hypot(e1, e2).max()) > 20:
        raise InputError(
            f"An ellipticity is {largest:g}. Remove flagged rows, such as those at -99."
        )
    if np.any(bias <= -1):
        raise InputError(f"A multiplicative bias is {bias.min():g}. It must be above -1.")
    weight = weight * (1 + bias)
    return (
        np.radians(ra),
        np.radians(dec),
        (e1 + 1j * e2) / (1 + bias),
        weight / weight.max(),
        kept,
    )


def _central_plane(ra: Array, dec: Array) -> TangentPlane:
    """The plane that touches the middle of the catalogue's bounding box."""
    across = np.mean(np.cos(dec) * np.exp(1j * ra))
    plane = TangentPlane(np.angle(across), np.arctan2(np.sin(dec).mean(), np.abs(across)))
    radius = plane.separation(ra, dec).max()
    extent = f"The catalogue reaches {np.degrees(radius):.0f} degrees from its centre"
    if radius > _LARGEST_RADIUS:
        raise InputError(f"{extent}, too far for a flat map. Bin it on the sphere (--nside).")
    if radius > _FLAT_RADIUS:
        warn(f"{extent}, where a flat map is distorted. Bin it on the sphere (--nside).")
    x, y = ((each.min() + each.max()) / 2 for each in plane.project(ra, dec))
    return TangentPlane(*plane.deproject(x, y))


def _grid_around(
    plane: TangentPlane, ra: Array, dec: Array, pixel: float | None
) -> tuple[Grid, Array, Array]:
    """The smallest grid about the plane's centre that holds all galaxies; and where each lies."""
    position = np.array(plane.project(ra, dec)[::-1])
    if pixel is None:
        pixel = float(np.sqrt(np.ptp(position, axis=1).prod() * _GALAXIES_A_PIXEL / ra.size))
    if not 0 < pixel < np.inf:
        raise InputError(f"The pixel size must be above 0, not {pixel}.")
    position /= pixel
    # Rounding down spares a row of pixels that a sliver of the field would leave nearly empty.
    sides = np.maximum(np.ceil(2 * np.abs(position).max(axis=1) - 0.1), 1)
    if sides.prod() > _MOST_PIXELS or sides.min() < 4:
        raise InputError(
            f"Pixels of {np.degrees(pixel) * 60:.3g} arcmin make a map of {sides[1]:.0f} x "
            f"{sides[0]:.0f}. Check the pixel size, and that RA and Dec are in degrees."
        )
    shape = tuple(int(side) for side in sides)
    fine = np.floor(MOST_PARTS * (position + sides[:, None] / 2)).astype(int)
    cells, (y, x) = np.divmod(fine.clip(0, MOST_PARTS * np.array(shape)[:, None] - 1), MOST_PARTS)
    grid = Grid(shape, pixel=pixel, spin=2)
    grid.size_kind = "angle"
    return grid, np.ravel_multi_index(tuple(cells), shape), y * MOST_PARTS + x


def _shape_variance(ellipticity: Array, weight: Array, signal: float) -> Array:
    """Each galaxy's variance: that of all with a similar weight, less the shear's own.

    A pixel's own few galaxies would give a variance that is noisy and follows the data.
    """
    classes = int(np.clip(weight.size // _GALAXIES_A_CLASS, 1, _MOST_CLASSES))
    group = np.searchsorted(np.quantile(weight, np.arange(1, classes) / classes), weight)
    squares = np.bincount(group, np.abs(weight * ellipticity) ** 2 / 2)
    measured = divide_or_zero(squares, np.bincount(group, weight**2))
    return np.maximum(measured - signal, 1e-3 * measured)[group]
