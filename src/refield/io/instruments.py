"""The exposure and the PSF that go with photon counts, in each of their energy bins."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator

from refield.io.energy_cubes import Cube, Energies, bands_table, read_cube
from refield.io.fits_files import place_of
from refield.io.fits_values import image_values, read_column
from refield.io.geometry import Geometry
from refield.io.profiles import read_profile
from refield.io.sources import FileName, Source
from refield.io.tables.formats import is_catalogue, open_table
from refield.io.tables.table import words_of
from refield.operators.photons.energy_response import (
    SAMPLES_A_BIN,
    EnergyResponse,
    power_law_flux,
)
from refield.operators.photons.psf import ImagePSF, RadialPSF
from refield.support import ledger
from refield.support.arrays import Array, divide_or_zero
from refield.support.errors import InputError
from refield.support.quantities import radians_in

# A migration is turned into a kernel on bins of true energy that are this many times finer.
_PARTS_OF_A_BIN = 8


@dataclass(frozen=True)
class Bins:
    """The chosen energy bins of some counts, and the true energies of the photons in them."""

    energies: Energies
    #: Which planes of the counts they are; None if the counts are an image.
    chosen: Array | None
    #: The photon index, with which a response is averaged over a bin.
    index: float = 2.0
    #: The edges of true energy, and the chance that a photon there lands in each chosen bin.
    dispersion: tuple[Array, Array] | None = None

    def select(self, planes: Array, name: str) -> Array:
        """The chosen planes of a cube that has the bins of the counts."""
        if self.chosen is None and len(planes) > 1 and self.energies.edges is None:
            raise InputError(
                f"{name}: it depends on energy. Say what the counts cover, as in "
                "--energy 10GeV,500GeV."
            )
        if len(planes) != (1 if self.chosen is None else self.chosen.size):
            raise InputError(f"{name}: its {len(planes)} planes are not those of the counts.")
        return planes if self.chosen is None else planes[self.chosen]

    def check_same(self, planes: Energies, name: str) -> None:
        """Refuse a cube that has as many planes as the counts, but states other energies."""
        ours, theirs = self.energies.edges, planes.edges
        if ours is None or theirs is None or self.chosen is None or len(theirs) != self.chosen.size:
            return
        if not np.allclose(theirs[self.chosen], ours, rtol=1e-2):
            raise InputError(
                f"{name}: its bins, from {theirs.min():.5g} to {theirs.max():.5g} MeV, are not "
                f"those of the counts ({self}). Rebin it."
            )

    def spectrum(self) -> tuple[Array, Array]:
        """True energies, and [bin, energy]: the photons there for a unit of flux in the bin."""
        edges = self.energies.edges
        assert edges is not None
        true, chances = self.dispersion or (edges, np.eye(len(edges)))
        fine = np.geomspace(true[:, 0], true[:, 1], SAMPLES_A_BIN + 1, axis=1)
        photons = power_law_flux(fine[:, :-1], fine[:, 1:], self.index).ravel()
        shares = np.repeat(chances.T, SAMPLES_A_BIN, axis=1) * photons
        fluxes = power_law_flux(edges[:, 0], edges[:, 1], self.index)
        return np.sqrt(fine[:, :-1] * fine[:, 1:]).ravel(), shares / fluxes[:, None]

    def are_those_of(self, planes: Energies, count: int) -> bool:
        """Whether `count` planes of a response are one for each plane of the counts."""
        if planes.centres is None or self.energies.centres is None:
            return True
        return (
            not self.dispersion
            and planes.edges is not None
            and self.energies.edges is not None
            and self.chosen is not None
            and count == self.chosen.size
            and np.allclose(planes.edges[self.chosen], self.energies.edges, rtol=1e-3)
        )

    def weights(self, planes: Energies, count: int, name: str, means: Array | None = None) -> Array:
        """[bin, true energy, plane], which takes `count` planes to the photons of each bin.

        Planes are interpolated in log energy; their `means`, if given, along a smooth curve.
        """
        ours, nodes = self.energies, planes.centres
        if self.are_those_of(planes, count):
            return self.select(np.eye(count), name)[:, None]
        assert nodes is not None
        assert ours.centres is not None
        if len(nodes) != count or not np.all(np.diff(nodes) > 0):
            raise InputError(f"{name}: its energies must rise, with one for each plane.")
        span = (
            (nodes[0] / 2, 2 * nodes[-1]) if planes.edges is None else planes.edges.ravel()[[0, -1]]
        )
        if ours.centres.min() < min(span[0], nodes[0] / 2) or ours.centres.max() > max(
            span[1], 2 * nodes[-1]
        ):
            raise InputError(f"{name}: it covers {span[0]:.5g} to {span[1]:.5g} MeV, not {self}.")
        energies, shares = self.spectrum()
        return shares[:, :, None] * interpolation(energies, nodes, means)

    def __str__(self) -> str:
        edges, chosen = self.energies.edges, self.chosen
        parts = [] if edges is None else [f"{edges.min():.5g} to {edges.max():.5g} MeV"]
        return ", ".join(
            parts + ([] if chosen is None else [f"{chosen.sum()} of {chosen.size} planes"])
        )


def interpolation(energies: Array, nodes: Array, means: Array | None = None) -> Array:
    """[energy, node]: weights in log energy, which take the nodes' `means` along a smooth curve."""
    if np.any(np.diff(nodes) < 0):
        order = np.argsort(nodes)
        rising = interpolation(energies, nodes[order], None if means is None else means[order])
        return rising[:, np.argsort(order)]
    places, knots = np.log(energies), np.log(nodes)
    basis = np.transpose([np.interp(places, knots, row) for row in np.eye(len(nodes))])
    if means is not None and len(nodes) > 1 and means.min() > 0:
        curve = PchipInterpolator(knots, np.log(means))
        held = places.clip(knots[0], knots[-1])
        logarithm = curve(held) + curve(held, 1) * (places - held).clip(-1, 1)
        basis *= np.exp(logarithm)[:, None] / means
    return basis


def exposure_in_bins(exposure: Cube, bins: Bins, count: int) -> tuple[Array, Array | None]:
    """The exposure of each of `count` bins, and the counts that each gets from each true energy.

    The second is None if the exposure does not depend on energy.
    """
    planes = np.nan_to_num(exposure.values)
    if len(planes) == 1 and not bins.dispersion:
        return np.broadcast_to(planes, (count, *planes.shape[1:])), None
    if len(planes) == 1:
        photons = bins.spectrum()[1]
        return np.multiply.outer(photons.sum(axis=1), planes[0]), photons
    if bins.dispersion and exposure.energies.centres is None:
        raise InputError(
            f"{exposure.source}: to go with an energy dispersion, it needs a table of its energies."
        )
    means = planes.reshape(len(planes), -1).mean(axis=1)
    weights = bins.weights(exposure.energies, len(planes), exposure.source, means)
    return np.tensordot(weights.sum(axis=1), planes, 1), weights @ means


def energy_response(exposure: Cube, bins: Bins, log_widths: Array | float) -> EnergyResponse:
    """What `exposure_in_bins` averaged over, with the PSF's width at each true energy."""
    (energies, photons), nodes = bins.spectrum(), exposure.energies.centres
    planes = np.nan_to_num(exposure.values).reshape(len(exposure.values), -1)
    if len(planes) == 1:
        weights = np.ones((energies.size, 1))
    else:
        if bins.are_those_of(exposure.energies, len(planes)):
            planes, nodes = bins.select(planes, exposure.source), bins.energies.centres
        assert nodes is not None
        weights = interpolation(energies, nodes, planes.mean(axis=1))
    widths = np.broadcast_to(log_widths, energies.shape)
    return EnergyResponse(bins.index, energies, photons, planes, weights, widths)


def read_dispersion(path: FileName, centre: Any, edges: Array) -> tuple[Array, Array]:
    """Gammapy's EDISP at the field's centre, as `Bins` takes it for bins with these edges.

    It is a kernel of true against measured energy, or a density in their ratio, MIGRA.
    """
    source = Source.find(path)
    with source.open_fits() as hdus:
        hdu = source.pick_hdu(hdus, source.parts[0])
        bands = bands_table(hdus, hdu)
        if bands is None or not hdu.is_image or len(hdu.shape) != 4:
            raise source.error(
                "an energy dispersion must be a map of Gammapy, with a table of its bands. To go "
                "without it, give an --exposure from a file that has no EDISP."
            )
        true, values = Energies.of_table(bands, source).distinct().edges, _at(hdu, centre)
        ratios = _migration_edges(bands)
        measured = Energies.of_table(bands, source, true=False).distinct().edges
    columns = measured if ratios is None else ratios
    if true is None or columns is None or values.size != len(true) * len(columns):
        raise source.error("its table of bands must give the edges of the bins of both its axes.")
    if values.shape[0] != len(true):
        values = values.T
    if ratios is not None:
        return _from_migration(true, ratios, values, edges)
    if edges.min() < 0.999 * columns.min() or edges.max() > 1.001 * columns.max():
        raise source.error(
            f"it covers {columns.min():.5g} to {columns.max():.5g} MeV, and the counts reach "
            "further. Choose that range with --energy."
        )
    return true, values @ _overlaps(np.log(columns), np.log(edges))


def _migration_edges(bands: Any) -> Array | None:
    """A row (low, high) for each bin of MIGRA; None if the table has no such axis."""
    low, high, middle = (_column([bands], f"MIGRA{end}") for end in ("_MIN", "_MAX", ""))
    if low and high and np.all(high[0] > low[0]):
        return np.column_stack([np.unique(low[0]), np.unique(high[0])])
    if not middle or (nodes := np.unique(middle[0])).size < 2:
        return None
    halves = np.diff(nodes) / 2
    edges = np.concatenate([nodes[:1] - halves[:1], nodes[1:] - halves, nodes[-1:] + halves[-1:]])
    return np.column_stack([edges[:-1], edges[1:]])


def _from_migration(
    true: Array, ratios: Array, density: Array, edges: Array
) -> tuple[Array, Array]:
    """Finer bins of true energy, and the chance that a photon of each lands between the `edges`."""
    fine = np.geomspace(true[:, 0], true[:, 1], _PARTS_OF_A_BIN + 1, axis=1)
    parts = np.column_stack([fine[:, :-1].ravel(), fine[:, 1:].ravel()])
    shares = np.repeat(density * np.diff(ratios)[:, 0], _PARTS_OF_A_BIN, axis=0)
    energies = np.sqrt(parts.prod(axis=1))
    return parts, np.array(
        [row @ _overlaps(ratios, edges / x) for row, x in zip(shares, energies, strict=True)]
    )


def _overlaps(old: Array, new: Array) -> Array:
    """[old, new]: the share of each old bin that lies in each new one. Bins are (low, high)."""
    common = np.minimum(old[:, 1:], new[:, 1]) - np.maximum(old[:, :1], new[:, 0])
    return common.clip(0) / np.diff(old)


def read_psf_profile(
    path: FileName, centre: Any = None
) -> tuple[list[RadialPSF | None], Energies, str] | None:
    """Radial profiles, their energies, and the radii's unit if stated; None for an image.

    The file has two columns, radius and brightness. Or it is from Fermi's ``gtpsf``; or a PSF map
    of Gammapy, which is read at `centre`. Energies at which those hold no light have None.
    """
    source = Source.find(path)
    if source.format() == "fits":
        with source.open_fits() as hdus:
            if found := _profiles(source, hdus, centre):
                (radius, unit), rows, energies = found
                profiles = [
                    RadialPSF(radius, row) if row.any() else None for row in np.nan_to_num(rows)
                ]
                return profiles, energies, unit or "deg"
    if not is_catalogue(path):
        return None
    table = open_table(path)
    if source.format() == "text" and not table.has_header and len(table.names) != 2:
        return None
    profile = read_profile(table, "radius", "brightness")
    words = words_of(table.names[profile.column])[1:]
    named = [word for word in words if radians_in(word) or word.startswith("pix")]
    try:
        psf = RadialPSF(profile.radius, profile.values)
    except InputError as error:
        raise source.error(str(error)) from None
    return [psf], Energies(), table.units[profile.column] or "".join(named[-1:])


def read_psf_images(
    path: FileName, counts: Geometry, centre: tuple[float, ...] | None, pixel: float | None
) -> tuple[list[ImagePSF | None], Energies]:
    """Images of a source, which sits at `centre`, else a CRPIX at the peak, else the middle.

    `pixel` is the side of their pixels over that of the counts', if their WCS does not tell.
    """
    psf = read_cube(path, "psf")
    planes, theirs = np.nan_to_num(psf.values), psf.geometry
    if theirs.nside or len(theirs.shape) != len(counts.shape):
        raise InputError(f"{psf.source}: a PSF of {theirs} does not go with counts of {counts}.")
    if pixel is None and counts.pixel and theirs.pixel:
        pixel = float(np.mean(np.divide(theirs.pixel, counts.pixel)))
    if (pixel := pixel or 1.0) > 1.02:
        raise InputError(
            f"{psf.source}: its pixels are {pixel:.3g} times those of the counts. Give a finer "
            "image, or a radial table."
        )
    if centre is None and (cards := theirs.cards):
        stated = [cards.get(f"CRPIX{n}", np.inf) - 1 for n in range(len(theirs.shape), 0, -1)]
        peak = np.unravel_index(planes.sum(axis=0).argmax(), theirs.shape)
        if np.abs(np.subtract(stated, peak)).max() < 1:
            centre = tuple(stated)
    pixel = 1.0 if pixel > 0.98 else pixel
    images = [ImagePSF(x, centre, pixel) if x.any() or not psf.stacked else None for x in planes]
    return images, psf.energies


def psf_shares(bins: Bins, planes: Energies, count: int, name: str, counted: Array | None) -> Array:
    """[bin, plane]: the share of each plane's PSF. `counted` is from `exposure_in_bins`."""
    weights = bins.weights(planes, count, name)
    if counted is not None and counted.shape[1] == weights.shape[1] > 1:
        weights = weights * divide_or_zero(counted, weights.sum(axis=2))[:, :, None]
    return weights.sum(axis=1)


def _profiles(source: Source, hdus: Any, centre: Any) -> tuple[Any, Array, Energies] | None:
    """The radii with their unit, a row of brightness for each energy, and those energies."""
    named = source.parts[0].upper() if source.parts else "PSF"
    for hdu in (
        each for each in hdus if each.name == named and each.is_image and len(each.shape) == 4
    ):
        bands = bands_table(hdus, hdu)
        radii = bands is not None and (_column([bands], "RAD") or _column([bands], "THETA"))
        if radii:
            energies, radius = Energies.of_table(bands, source).distinct(), np.unique(radii[0])
            rows = _at(hdu, centre)
            ledger.assumed(source, "PSF", "that at the centre of the field", usual=True)
            return (radius, radii[1]), rows if rows.shape[1] == radius.size else rows.T, energies
    theta, profiles = _column(hdus, "THETA"), _column(hdus, "PSF")
    if theta and profiles and profiles[0].ndim == 2:
        table = next(each for each in hdus if _column([each], "PSF"))
        for name in (x for x in table.columns.names if x.upper() == "EXPOSURE"):
            ledger.passed_over(place_of(table) or source, "column", name, "it is no map")
        return theta, profiles[0], Energies.of_table(table, source)
    return None


def _at(hdu: Any, centre: Any) -> Array:
    """A response map's two leading axes, at a ``SkyCoord`` or else in its middle."""
    data = np.nan_to_num(image_values(hdu.header, hdu.data))
    place = np.array(data.shape[2:]) // 2
    geometry = Geometry.of_image(hdu.header, (1, 1, 2, 2))
    if centre is not None and geometry.frame:
        found = np.array(geometry.wcs.world_to_pixel(centre))[::-1]
        place = np.rint(found).astype(int) if np.isfinite(found).all() else place
    y, x = np.clip(place, 0, np.array(data.shape[2:]) - 1)
    return data[:, :, y, x] if data[:, :, y, x].any() else data.mean(axis=(2, 3))


def _column(hdus: Any, name: str) -> tuple[Array, str] | None:
    """The values and the unit of the first column of this name in an open FITS file."""
    for hdu in hdus:
        for column in [] if hdu.is_image else hdu.columns:
            if column.name.upper() == name:
                return np.array(read_column(hdu, column.name), float), (column.unit or "").strip()
    return None
