"""The exposure, background and PSF that go with a photon image."""

import numpy as np

from refield.io.energy_cubes import EnergyRange, as_image, find_column, read_energies
from refield.io.maps import Map, aligned, read_map
from refield.io.profiles import read_profile
from refield.io.quantities import radians_in
from refield.io.sources import FileName, Source
from refield.io.tables.formats import is_catalogue, open_table
from refield.io.tables.table import words_of
from refield.operators.photons.psf import ImagePSF, RadialPSF
from refield.support.arrays import Array
from refield.support.errors import InputError


def read_exposure(path: FileName, counts: Map, energies: EnergyRange | None) -> Map:
    """An exposure map, or a cube averaged over the energies of the photons."""
    exposure = read_map(path, hint="exposure")
    if exposure.values.ndim == 3:
        exposure = as_image(exposure, _averaged(exposure.values, Source.find(path), energies))
    return aligned(exposure, counts, "exposure")


def read_background(path: FileName, counts: Map, energies: EnergyRange | None) -> Map:
    """A map of background counts, or a cube summed over the same planes as the counts."""
    background, source = read_map(path, hint="background"), Source.find(path)
    if background.values.ndim == 3:
        planes = (energies or EnergyRange(None, np.ones(1))).select(background.values, source)
        background = as_image(background, planes.sum(axis=0))
    elif energies and energies.chosen is not None and not energies.chosen.all():
        raise source.error("for a part of the counts cube, the background must be a cube too.")
    return aligned(background, counts, "background")


def read_psf_profile(path: FileName, energies: EnergyRange | None) -> tuple[RadialPSF, str] | None:
    """A radial table, and the unit of its radii as far as it is stated; None for an image.

    It has two columns, radius and brightness, or is the output of Fermi's ``gtpsf``.
    """
    source = Source.find(path)
    if source.format() == "fits":
        with source.open_fits() as hdus:
            theta, profiles = find_column(hdus, "THETA"), find_column(hdus, "PSF")
        if theta and profiles and profiles[0].ndim == 2:
            brightness = _averaged(profiles[0], source, energies)
            return RadialPSF(theta[0], brightness), theta[1] or "deg"
    if not is_catalogue(path):
        return None
    table = open_table(path)
    profile = read_profile(table, "radius", "brightness")
    words = words_of(table.names[profile.column])[1:]
    named = [word for word in words if radians_in(word) or word.startswith("pix")]
    try:
        psf = RadialPSF(profile.radius, profile.values)
    except InputError as error:
        raise source.error(str(error)) from None
    return psf, table.units[profile.column] or "".join(named[-1:])


def read_psf_image(
    path: FileName, counts: Map, energies: EnergyRange | None, centre: tuple[float, ...] | None
) -> ImagePSF:
    """An image of a source, which sits at `centre`, else a CRPIX at the peak, else the middle."""
    psf, source = read_map(path, hint="psf"), Source.find(path)
    if psf.values.ndim == 3:
        planes = psf.values / psf.values.sum(axis=(1, 2), keepdims=True).clip(1e-300)
        psf = as_image(psf, _averaged(planes, source, energies))
    if psf.geometry.nside or psf.values.ndim != counts.values.ndim:
        raise source.error(f"a PSF of {psf.geometry} does not go with counts of {counts.geometry}.")
    ours, theirs = counts.geometry.pixel, psf.geometry.pixel
    if ours and theirs and not np.allclose(ours, theirs, rtol=0.02, atol=0):
        raise source.error(
            f"its pixels are {theirs[0] / ours[0]:.3g} times those of the counts. Rebin it, or "
            "give a radial table."
        )
    if centre is None and (cards := psf.geometry.cards):
        stated = [cards.get(f"CRPIX{n}", np.inf) - 1 for n in range(psf.values.ndim, 0, -1)]
        peak = np.unravel_index(np.nan_to_num(psf.values).argmax(), psf.values.shape)
        if np.abs(np.subtract(stated, peak)).max() < 1:
            centre = tuple(stated)
    return ImagePSF(psf.values, centre)


def _averaged(planes: Array, source: Source, energies: EnergyRange | None) -> Array:
    if energies is None:
        raise source.error(
            "it depends on energy. Say what the counts cover, as in --energy 10GeV,500GeV."
        )
    return energies.average(planes, read_energies(source, "ENERGY"), source)
