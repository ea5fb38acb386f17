"""A catalogue of positions as a map of its density contrast, for cross spectra with other maps."""

from collections.abc import Mapping

import numpy as np

from refield.io.catalogues import read_catalogue
from refield.io.geometry import Geometry
from refield.io.maps import Map, read_mask
from refield.io.roles import has_role
from refield.io.tables.formats import TableLike, open_table
from refield.observations.map_reading import read_maps
from refield.observations.maps import SkyMap
from refield.observations.options import ShearOptions
from refield.support.errors import InputError, warn

# A whole sky with this many empty pixels more than chance allows has a footprint.
_UNLIKELY_EMPTY = 0.05


def holds_shapes(catalogue: TableLike, columns: str | Mapping[str, str] | None) -> bool:
    """Whether it has ellipticities."""
    table = open_table(catalogue)
    return any(has_role(table, role, columns) for role in ("e1", "e2"))


def count_map(catalogue: TableLike, options: ShearOptions) -> SkyMap:
    """The weighted counts over their mean within the mask, less 1, with Poisson noise."""
    import healpy

    table = read_catalogue(catalogue, "ra dec", optional=["weight"], columns=options.columns)
    if not options.nside:
        raise InputError(
            f"{table.source} has no ellipticities, so its galaxies are counted. Give --nside; or "
            "name the ellipticities with --columns e1=NAME,e2=NAME."
        )
    geometry = Geometry.healpix(options.nside, "equatorial")
    index = healpy.ang2pix(options.nside, table["ra"], table["dec"], lonlat=True)
    weight = table.columns.get("weight", np.ones(index.size))
    counts, squares = (np.bincount(index, x, geometry.shape[0]) for x in (weight, weight**2))
    image, keep = Map(counts, geometry, None, table.source), np.ones(counts.size, bool)
    if options.mask is not None:
        keep = read_mask(options.mask, image)
    if not (mean := counts[keep].mean()) > 0:
        raise InputError(f"{table.source}: no galaxy with a weight lies inside the mask.")
    variance = squares[keep].mean() / mean**2
    if np.mean(counts[keep] == 0) > np.exp(-0.5 / variance) + _UNLIKELY_EMPTY:
        warn(f"{table.source} leaves many pixels empty. Give its footprint as the mask.")
    contrast = Map(counts / mean - 1, geometry, None, table.source)
    read = read_maps([contrast], options, np.sqrt(variance))
    read["notes"] = (f"Catalogue: {table.description}; {mean:.3g} in a pixel", *read["notes"])
    read["kind"] = "galaxy_density"
    return SkyMap(**read)
