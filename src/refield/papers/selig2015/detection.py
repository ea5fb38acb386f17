"""Completeness, purity and flux errors of the source list, on mocks with sources between pixels."""

import numpy as np

from refield.estimators.photons.fit import decompose_photons
from refield.io.records import Record
from refield.mocks.photons import photon_image, scattered_sources, source_positions
from refield.papers.selig2015.experiments import MATCH_RADIUS, diffuse_spectrum
from refield.papers.selig2015.settings import DetectionSettings, ImageSettings
from refield.spaces.grid import Grid
from refield.validation.metrics import match_sources

# The sky is simulated on pixels this many times finer than those of the fit.
_FINER = 3


def survey(
    *, settings: DetectionSettings, image: ImageSettings, rng: np.random.Generator
) -> Record:
    """Fit every mock with the default settings. Unmatched sources have NaN for their partner."""
    grid = Grid((settings.pixels,) * 2, pixel=image.pixel)
    fine = Grid((_FINER * settings.pixels,) * 2, grid.size)
    low, high = settings.edges[0], settings.edges[-1]
    truths, lists, in_empty = [], [], []
    for count in [settings.sources] * settings.mocks + [0] * settings.empty_mocks:
        mock = photon_image(
            fine,
            diffuse_spectrum(grid.size[0]),
            level=image.diffuse / _FINER**2,
            point=scattered_sources(fine, count, faintest=low, brightest=high, rng=rng),
            psf=image.psf,
            rng=rng,
        )
        counts = mock.counts.reshape(-1, _FINER, settings.pixels, _FINER).sum(axis=(1, 3))
        fit = decompose_photons(
            counts, grid, psf=image.psf, probes=settings.probes if count else 0, rng=rng
        )
        found = fit.sources
        if not count:
            in_empty.append(len(found))
            continue
        places, flux = source_positions(mock.point, fine)
        match = match_sources(found.position, (places + 0.5) / _FINER - 0.5, radius=MATCH_RADIUS)
        partner = np.full((4, flux.size), np.nan)
        partner[:3, match.true] = [
            each[match.found] for each in (found.flux, found.flux_error, found.conditional_error)
        ]
        partner[3, match.true] = match.distance * image.pixel
        truths.append([flux, *partner])
        lists.append([found.flux, np.isin(np.arange(len(found)), match.found)])
    names = ("true_flux", "flux", "flux_error", "conditional_error", "distance")
    listed, real = np.concatenate(lists, axis=1)
    return dict(zip(names, np.concatenate(truths, axis=1), strict=True)) | {
        "listed_flux": listed,
        "real": real > 0,
        "in_empty": in_empty,
        "edges": settings.edges,
    }
