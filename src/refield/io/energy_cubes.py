"""Photon data with an energy axis, reduced to one image."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy import units

from refield.io.geometry import Geometry
from refield.io.maps import Map
from refield.io.quantities import split_quantity
from refield.io.sources import FileName, Source
from refield.support.arrays import Array
from refield.support.errors import InputError


@dataclass(frozen=True)
class EnergyRange:
    """The energy bins that make up an image, and the share of its photons in each."""

    #: In MeV; None for a cube that does not state them.
    edges: tuple[Array, Array] | None
    shares: Array
    #: Which planes of the counts cube these are; None if the counts were an image.
    chosen: Array | None = None

    def __str__(self) -> str:
        planes = (
            f"{self.shares.size} of {self.chosen.size} planes" if self.chosen is not None else ""
        )
        if self.edges is None:
            return planes
        span = f"{self.edges[0].min():.5g} to {self.edges[1].max():.5g} MeV"
        return f"{span}, {planes}" if planes else span

    def average(self, planes: Array, nodes: Array | None, source: Source) -> Array:
        """The mean over the photons of planes given at these energies, or else for each bin."""
        if nodes is None or self.edges is None:
            return np.tensordot(self.shares, self.select(planes, source), 1)
        centres = np.sqrt(self.edges[0] * self.edges[1])
        if len(nodes) != len(planes) or not np.all(np.diff(nodes) > 0):
            raise source.error("its energies must rise, with one for each plane.")
        if centres.min() < nodes[0] / 2 or centres.max() > 2 * nodes[-1]:
            raise source.error(f"it covers {nodes[0]:.5g} to {nodes[-1]:.5g} MeV, not {self}.")
        basis = [np.interp(np.log(centres), np.log(nodes), row) for row in np.eye(len(nodes))]
        weights = np.array(basis) @ self.shares
        return np.tensordot(weights[weights > 0], planes[weights > 0], 1)

    def select(self, planes: Array, source: Source) -> Array:
        """The chosen planes of a cube that has the bins of the counts."""
        if self.chosen is None or len(planes) != self.chosen.size:
            raise source.error(f"its {len(planes)} planes are not those of the counts.")
        return planes[self.chosen]


def sum_counts(counts: Map, path: FileName, text: str | None) -> tuple[Map, EnergyRange | None]:
    """Sum a cube over the bins whose centres lie in the range `text`, such as ``10GeV,50GeV``.

    Numbers without a unit count planes from 0. For an image, the range says what it holds.
    """
    limits, physical = _parse_range(text) if text else ((-np.inf, np.inf), False)
    if counts.values.ndim < 3:
        if not text:
            return counts, None
        if not physical:
            raise InputError(f"--energy {text}: {counts.source} has no planes to choose from.")
        edges = np.geomspace(*limits, 21)
        shares = -np.diff(1 / edges)  # A spectrum of E^-2, for want of counts in each bin.
        return counts, EnergyRange((edges[:-1], edges[1:]), shares / shares.sum())

    source = Source.find(path)
    low, high = (read_energies(source, name) for name in ("E_MIN", "E_MAX"))
    bins = (low, high) if low is not None and high is not None else None
    if bins and len(bins[0]) != len(counts.values):
        raise source.error(f"it has {len(counts.values)} planes but {len(bins[0])} energy bins.")
    if physical and not bins:
        raise source.error("no table gives its E_MIN and E_MAX. Give planes, as in --energy 0,4.")
    centres = np.sqrt(bins[0] * bins[1]) if bins and physical else np.arange(len(counts.values))
    chosen = (centres >= limits[0]) & (centres <= limits[1])
    photons = np.nansum(counts.values[chosen], axis=(1, 2))
    if not photons.sum():
        held = f"{bins[0].min():.5g} to {bins[1].max():.5g} MeV in " if bins else ""
        raise source.error(f"no photons are in the range. It holds {held}{len(centres)} planes.")
    kept = (bins[0][chosen], bins[1][chosen]) if bins else None
    image = as_image(counts, counts.values[chosen].sum(axis=0))
    return image, EnergyRange(kept, photons / photons.sum(), chosen)


def as_image(cube: Map, values: Array) -> Map:
    """A 2-D map on the sky pixels of a cube."""
    cards = cube.geometry.cards
    geometry = Geometry.of_image(cards, (1, *values.shape)) if cards else Geometry(values.shape)
    return replace(cube, values=values, geometry=geometry)


def read_energies(source: Source, column: str) -> Array | None:
    """A column of energies from any table of a FITS file, in MeV; None if there is none."""
    if source.format() != "fits":
        return None
    with source.open_fits() as hdus:
        found = find_column(hdus, column)
        if found is None:
            return None
        # Where no unit is stated, these are the conventions of OGIP and of Fermi.
        values, unit = found[0], found[1] or ("MeV" if column == "ENERGY" else "keV")
    return values * _in_mev(unit, str(source))


def find_column(hdus: Any, name: str) -> tuple[Array, str] | None:
    """The values and the unit of the first column of this name in an open FITS file."""
    for hdu in hdus:
        for column in [] if hdu.is_image else hdu.columns:
            if column.name.upper() == name:
                return np.array(hdu.data[column.name], float), (column.unit or "").strip()
    return None


def _parse_range(text: str) -> tuple[tuple[float, float], bool]:
    """The two limits, and whether they are energies in MeV and not planes."""
    parts = [part for part in map(split_quantity, text.split(",")) if part]
    if len(parts) != 2 or text.count(",") != 1 or (parts[0][1] and not parts[1][1]):
        raise InputError(f"--energy {text}: give two limits, such as 10GeV,500GeV.")
    last_unit = parts[1][1]
    low, high = (
        value * _in_mev(unit or last_unit, "--energy") if last_unit else value
        for value, unit in parts
    )
    if not (0 < low < high < np.inf if last_unit else 0 <= low <= high):
        raise InputError(f"--energy {text}: the limits must be positive, and rise.")
    return (low, high), bool(last_unit)


def _in_mev(unit: str, where: str) -> float:
    prefix = unit[:-2].upper().replace("K", "k")
    try:
        return float(units.Unit(prefix + "eV" if unit.lower().endswith("ev") else unit).to("MeV"))
    except ValueError:
        raise InputError(f"{where}: '{unit}' is no unit of energy. Use eV to TeV.") from None
