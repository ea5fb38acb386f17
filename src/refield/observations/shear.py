"""Weak-lensing shear, from two maps or from a catalogue of ellipticities."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Self

import numpy as np

from refield.estimators.shear.catalogue import BinnedShear, PlacedShapes
from refield.io.catalogues import Catalogue, ellipticities
from refield.io.geometry import Geometry, geometry_of
from refield.io.maps import Map, MapLike, read_as_stored
from refield.io.shapes import read_shapes
from refield.io.sky_survey import Footprint, redshift_histogram, redshifts_of, without_redshift
from refield.io.tables.formats import TableLike, is_catalogue
from refield.observations.map_reading import read_maps
from refield.observations.maps import SkyMap
from refield.observations.options import ShearOptions
from refield.observations.shared_noise import Sample
from refield.spaces.arguments import checked, on_space
from refield.spaces.grid import Grid
from refield.spaces.sphere import Sphere
from refield.support import ledger
from refield.support.arrays import Array
from refield.support.errors import InputError
from refield.support.ledger import accounted
from refield.support.memory import require_memory
from refield.support.quantities import parse_angle

# The peak of binning, in bytes for each HEALPix pixel.
_BYTES_A_PIXEL = 100
_MOST_BINS = 20
_KIND = "galaxy_shear"


@checked(beam=on_space)
@dataclass(frozen=True)
class Shear(SkyMap):
    """Weak-lensing shear on a grid in radians or on HEALPix, with the C_l of the convergence.

    `from_catalogue` and `from_files` read it as ``refield shear`` does. On a grid g1
    stretches along x and g2 along x = y; on the sphere they are HEALPix's (Q, U).

    Parameters
    ----------
    data : array (2, ...)
        The maps of g1 and g2. NaN and UNSEEN pixels are masked.
    space : Grid, Sphere or PlateCarree
        The pixels of the field.
    spectrum : function or table
        The power spectrum C_l of the convergence.
    noise : float or array
        The standard deviation of one component in a pixel.
    mask : array
        1 where there is data, of the shape of the pixels. Nothing under the mask has any
        effect.
    beam : float or function
        The FWHM of a Gaussian, in the grid's unit or in radians; or a function of k or l.
    periodic : bool
        If false, a grid is padded so that opposite edges are independent.
    unit : str
        The unit of the data, which labels the results and their pictures.
    pixel_window : bool
        If true, pixels are averages of the sky and not samples of it, and the finer sky that
        they alias is allowed for. By default it is true on HEALPix alone.
    noise_spectrum : function or table
        The power spectrum of stationary noise, such as 1/f, which adds to `noise`.
    templates : sequence of arrays
        Maps of contaminants whose amplitudes are unknown, and marginalised.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> observation, truth = rf.scenarios.draw("shear", grid=16, rng=rng)
    >>> type(observation).__name__, observation.data.shape
    ('Shear', (2, 16, 16))
    """

    quantity = "kappa"
    map_names = ("KAPPA_E", "STD")

    _: KW_ONLY
    #: The catalogue in pixels, if the maps were made from one.
    binned: BinnedShear | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        self._set(space=self.space.with_spin(2))
        self._set(geometry=geometry_of(self.space, "angle", self.geometry))
        super().__post_init__()

    @classmethod
    @accounted(ShearOptions)
    def from_files(cls, first: MapLike, second: MapLike | None = None, /, **options: Any) -> Self:
        """Read the maps of g1 and g2, or one catalogue, as ``refield shear`` does.

        Parameters
        ----------
        first, second : file name or array
            The maps of g1 and g2. Without `second`, `first` goes to `from_catalogue`.
        **options
            Those of `SkyMap.from_files`. `flip_e1` and `flip_e2` change the sign of a component.

        Returns
        -------
        Shear
            The two maps with their noise, mask and spectrum.
        """
        if second is None:
            return cls.from_catalogue(first, **options)
        given = ShearOptions.checked(options, cls.__name__)
        if given.nside or given.columns:
            raise InputError("--nside and --columns are for a catalogue, but two maps were given.")
        read = read_maps([first, second], given, tracer="shear")
        read["kind"] = _KIND
        if read["geometry"].nside:
            signs = "Signs: those of HEALPix's Q and U, with x to the south and y to the east"
            read["notes"] += (signs,)
        return cls(**read).flipped(given.flip_e1, given.flip_e2)

    @classmethod
    @accounted(ShearOptions)
    def from_catalogue(cls, catalogue: TableLike, /, **options: Any) -> Self:
        """Bin a catalogue, and measure its noise unless `noise` is given.

        Parameters
        ----------
        catalogue : file name or columns
            A file, a table or a dictionary of columns, with ``ra dec e1 e2`` and any ``weight``
            and corrections, such as ``m``, ``c1`` and ``c2``. The ellipticities refer to the east
            and north of the frame in which the positions are given. The map is in ICRS.
        **options
            Those of `from_files`, with `columns`, and `pixel` or `nside` for the map.

        Returns
        -------
        Shear
            The binned shear and its noise. Its `binned` also holds the galaxies' `counts`.
        """
        given = ShearOptions.checked(options, cls.__name__)
        table, notes = _read(catalogue, given, ["weight"])
        table, given = _within_footprint(table, given, notes)
        with _naming(table):
            binned = _placed(table, given).binned(None)[0]
        return cls._of_binned(binned, table, given, notes)

    @classmethod
    def in_bins(cls, catalogue: TableLike, options: ShearOptions) -> dict[str, tuple[Self, Sample]]:
        """Bin each redshift bin of a catalogue on the same pixels, for its band powers.

        The keys are suffixes for the fields' names, such as ``_1``, or empty for a lone bin. The
        table of the spectrum may have a column for each bin.
        """
        places = options.model_copy(update={"columns": without_redshift(options.columns)})
        table, notes = _read(catalogue, places, ["weight", "bin"])
        redshifts = redshifts_of(catalogue, table, options.columns)
        table, options = _within_footprint(table, options, notes)
        labels = table.columns.get("bin", np.zeros(len(table["ra"])))
        if np.any(labels % 1):
            raise InputError(f"{table.source}: redshift bins must be whole numbers.")
        bins = np.unique(labels[labels >= 0])  # Catalogues mark galaxies in no bin with -1.
        if unbinned := np.count_nonzero(labels < 0):
            ledger.passed_over(
                table.source, "rows", f"{unbinned} in no bin", "their bin is below 0"
            )
        if not 1 <= bins.size <= _MOST_BINS:
            raise InputError(
                f"{table.source}: it has {bins.size} redshift bins, not 1 to {_MOST_BINS}."
            )
        columns: list[Any] = (options.spectrum_column or "").split(",")
        if len(columns) != bins.size or bins.size == 1:
            columns = [options.spectrum_column] * bins.size
        own = {"pixel_window": options.pixel_window is not False}
        found = {}
        with _naming(table):
            placed = _placed(table, options)
        for label, column in zip(bins, columns, strict=True):
            in_bin = labels == label
            with _naming(table):
                binned, signal, parts = placed.binned(in_bin)
            given = options.model_copy(update=own | {"spectrum_column": column})
            rows = placed.rows(in_bin)
            pixel, weight = placed.pixel[rows], placed.weight[rows]
            share = weight / np.bincount(pixel, weight)[pixel]
            value = placed.ellipticity[rows]
            sample = Sample(
                table, placed.ra[rows], placed.dec[rows], pixel, share, value, 2 * signal, parts
            )
            shear = cls._of_binned(binned, table, given, notes)
            if redshifts is not None:
                weights = in_bin * table.columns.get("weight", 1.0)
                shear = replace(shear, redshifts=redshift_histogram(redshifts, weights))
            found[f"_{label:.0f}" if bins.size > 1 else ""] = shear, sample
        return found

    @classmethod
    def _of_binned(
        cls, binned: BinnedShear, table: Catalogue, given: ShearOptions, more: list[str]
    ) -> Self:
        space, name = binned.space, table.source
        side, counts = np.degrees(np.sqrt(space.pixel_volume)) * 60, binned.counts[binned.mask]
        notes = [
            f"Catalogue: {table.description}",
            *more,
            f"Binned: a pixel of {side:.3g} arcmin holds {np.median(counts):g} "
            f"galaxies and noise of {np.median(binned.noise[binned.mask]):.3g} (medians)",
        ]
        geometry = Geometry.healpix(given.nside or 0, "equatorial")
        if isinstance(space, Grid) and binned.centre:
            geometry = Geometry.sky(
                space.pixel_shape, space.pixel, centre=binned.centre, longitude_grows=True
            )
        maps = [Map(np.where(binned.mask, g, np.nan), geometry, None, name) for g in binned.shear]
        read = read_maps(
            maps, given.model_copy(update={"pixel": None}), binned.noise, tracer="shear"
        )
        read["notes"] = (*notes, *read["notes"])
        read["kind"] = _KIND
        return cls(**read, binned=binned)

    def with_inputs(self, maps: dict[str, Array]) -> dict[str, Array]:
        if (binned := self.binned) is None:
            return maps
        g1, g2, noise = (np.where(binned.mask, x, np.nan) for x in (*binned.shear, binned.noise))
        return maps | {"G1": g1, "G2": g2, "NOISE": noise, "COUNTS": binned.counts}


def _read(
    catalogue: TableLike, options: ShearOptions, optional: list[str]
) -> tuple[Catalogue, list[str]]:
    if not is_catalogue(catalogue):
        raise InputError(
            f"{catalogue} is not a catalogue. Give the maps of both g1 and g2; for two "
            "parts of one file, as in shear.fits[G1] shear.fits[G2]."
        )
    if (nside := options.nside) and options.pixel:
        raise InputError("Give --pixel for a flat map, or --nside for HEALPix, but not both.")
    if nside:
        job = f"A map of nside {nside}"
        require_memory(_BYTES_A_PIXEL * 12 * nside**2, job, remedy="Lower --nside.")
    return read_shapes(catalogue, optional, options.columns)


def _within_footprint(
    table: Catalogue, options: ShearOptions, notes: list[str]
) -> tuple[Catalogue, ShearOptions]:
    """A HEALPix mask, of any nside, is applied to the galaxies, and so is used up."""
    if options.mask is None or not (mask := read_as_stored(options.mask, "mask")).geometry.nside:
        return table, options
    footprint = Footprint(replace(mask, values=1.0 * (mask.values > 0)), table, "equatorial")
    if not (inside := footprint.at(*table.equatorial()) > 0).any():
        raise InputError(f"{table.source}: no galaxy lies inside the mask. Do they match?")
    weight = inside * table.columns.get("weight", 1.0)
    if outside := np.count_nonzero(~inside):
        notes.append(f"Outside the footprint: {outside} objects, left out")
        ledger.passed_over(table.source, "rows", f"{outside} outside the footprint", "by --mask")
    weighted = replace(table, columns=table.columns | {"weight": weight})
    return weighted, options.model_copy(update={"mask": None})


def _placed(table: Catalogue, options: ShearOptions) -> PlacedShapes:
    return PlacedShapes(
        table["ra"],
        table["dec"],
        *ellipticities(table, options.flip_e1, options.flip_e2),
        weight=table.columns.get("weight"),
        bias=table.columns.get("m"),
        pixel=parse_angle(options.pixel, "--pixel") if options.pixel else None,
        sphere=Sphere(options.nside) if options.nside else None,
    )


@contextmanager
def _naming(table: Catalogue) -> Iterator[None]:
    """Errors in its values name the catalogue."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{table.source}: {error}") from None
