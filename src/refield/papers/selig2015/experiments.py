"""The paper's mocks, and their reconstructions."""

import math
import warnings
from itertools import product
from typing import Any

import numpy as np

from refield.estimators.photons.fit import Method, PhotonFit, decompose_photons
from refield.io.records import Record
from refield.mocks.photons import (
    inverse_gamma_sources,
    photon_image,
    scattered_sources,
    source_positions,
)
from refield.operators.photons.psf import RadialPSF
from refield.operators.photons.response import photon_response
from refield.papers.selig2015.records import FAINTEST
from refield.papers.selig2015.settings import (
    ImageSettings,
    LineSettings,
    PriorSettings,
    SweepSettings,
)
from refield.spaces.bands import measure_spectrum
from refield.spaces.grid import Grid
from refield.support.arrays import Array, ArrayFunction
from refield.support.errors import RefieldWarning
from refield.validation.metrics import relative_error
from refield.validation.sources import match_sources, point_error

#: How far a found source may lie from a true one, in pixels.
MATCH_RADIUS = 2.0
# For each name, the method and whether its spectrum is corrected.
_METHODS: dict[str, tuple[Method, bool]] = {
    "MAP-delta": ("map", False),
    "MAP-G": ("map-gauss", False),
    "Gibbs": ("gibbs", True),
    "MAP, corrected": ("map", True),
}


def diffuse_spectrum(unit: float, *, index: float = -7, ndim: int = 2) -> ArrayFunction:
    """Eq. 61, whose k counts cycles in the length `unit`, as P(k)."""
    return lambda k: 42 * unit**ndim * (k * unit / (2 * np.pi) + 1) ** index


def simulate_image(*, settings: ImageSettings, rng: np.random.Generator) -> Record:
    grid = Grid((settings.pixels,) * 2, pixel=settings.pixel)
    y, x = (axis / grid.size[0] - 0.5 for axis in grid.coordinates())
    # Vignetting, and the gaps between four chips that are turned a little.
    gaps = np.minimum(np.abs(x + 0.15 * y + 0.1), np.abs(y - 0.15 * x - 0.1)) < 0.006
    exposure = (1 - 1.2 * (x**2 + y**2)) * ~gaps
    exposure /= exposure[~gaps].mean()
    mock = photon_image(
        grid,
        diffuse_spectrum(settings.wavenumber_unit),
        level=settings.diffuse,
        point=inverse_gamma_sources(
            grid, beta=1.5, eta=settings.eta, brightest=settings.brightest, rng=rng
        ),
        psf=settings.psf,
        exposure=exposure,
        periodic=True,
        rng=rng,
    )
    places, flux = source_positions(mock.point, grid, above=FAINTEST)
    return vars(mock) | {
        "exposure": exposure,
        "kernel": RadialPSF.gaussian(settings.psf).kernel(grid),
        "pixel": settings.pixel,
        "wavenumber_unit": settings.wavenumber_unit,
        "position": places,
        "flux": flux,
    }


def line(*, settings: LineSettings, rng: np.random.Generator) -> Record:
    """Fig. 1: a mock in one dimension, and its Gibbs solution."""
    grid = Grid(settings.pixels)
    shape = diffuse_spectrum(settings.pixels, index=-4, ndim=1)
    faintest, brightest = settings.fluxes
    point = scattered_sources(
        grid, settings.sources, faintest=faintest, brightest=brightest, rng=rng
    )
    mock = photon_image(
        grid,
        lambda k: shape(k) / 30,
        level=settings.diffuse,
        point=point,
        psf=settings.psf,
        periodic=True,
        rng=rng,
    )
    fit = decompose_photons(
        mock.counts, grid, psf=settings.psf, method="gibbs", periodic=True, rng=rng
    )
    return vars(mock) | {
        "found_diffuse": fit.diffuse,
        "diffuse_std": fit.diffuse_std,
        "model": fit.model,
        "position": fit.sources.position,
        "flux": fit.sources.flux,
    }


def reconstruct(
    *,
    mock: Record,
    priors: PriorSettings,
    methods: list[str],
    probes: int,
    blurs: int,
    rng: np.random.Generator,
) -> Record:
    """A record with the keys ``method/quantity``, which `by_method` takes apart."""
    grid = _grid(mock)
    record: dict[str, Any] = {}
    places, true = source_positions(mock["point"], grid, above=FAINTEST)
    for name in methods:
        method, corrected = _METHODS[name]
        fit = _fit(
            mock, priors, method=method, corrected_spectrum=corrected, probes=probes, rng=rng
        )
        match = match_sources(fit.sources.position, places, radius=MATCH_RADIUS)
        true_flux = np.full(len(fit.sources), np.nan)
        true_flux[match.found] = true[match.true]
        spectrum = fit.spectrum
        values = {
            **{key: value for key, value in vars(fit).items() if isinstance(value, np.ndarray)},
            **vars(fit.sources),
            **_errors(mock, fit, blurs),
            "true_flux": true_flux,
            "k": spectrum.k,
            "power": spectrum.power,
            "given": diffuse_spectrum(mock["wavenumber_unit"])(spectrum.k),
            "realised": measure_spectrum(np.log(mock["diffuse"]), grid, spectrum.bands).power,
            "sigma": priors.sigma or math.inf,
        }
        record |= {f"{name}/{key}": value for key, value in values.items()}
    return record


def sweep(
    *, mock: Record, priors: PriorSettings, settings: SweepSettings, beta: float, blurs: int
) -> Record:
    """The rows of Table 2 that have this beta."""
    rows = []
    for eta, sigma in product(settings.eta, settings.sigma):
        changed = (beta != priors.beta) + (eta != priors.eta) + (sigma != priors.sigma)
        if changed > 1 and not settings.full:
            continue
        varied = priors.model_copy(update={"beta": beta, "eta": eta, "sigma": sigma})
        # The sweep is meant to reach settings that fail; its table shows how badly.
        with warnings.catch_warnings(action="ignore", category=RefieldWarning):
            options = {"probes": 0, "max_cycles": settings.max_cycles, "strict": False}
            fit = _fit(mock, varied, corrected_spectrum=False, **options)
        errors = _errors(mock, fit, blurs).values()
        rows.append([beta, eta, sigma or math.inf, *errors, fit.convergence.converged])
    return {"rows": np.reshape(rows, (-1, 6))}


def _grid(mock: Record) -> Grid:
    return Grid(mock["counts"].shape, pixel=mock["pixel"])


def _fit(mock: Record, priors: PriorSettings, **options: Any) -> PhotonFit:
    options |= priors.model_dump() | {"sigma": priors.sigma or math.inf}
    return decompose_photons(
        mock["counts"],
        _grid(mock),
        psf=mock["kernel"],
        exposure=mock["exposure"],
        periodic=True,
        **options,
    )


def _errors(mock: Record, fit: PhotonFit, blurs: int) -> dict[str, float]:
    """Eqs. 59 and 60."""
    exposure: Array = mock["exposure"]
    blur = photon_response(_grid(mock), mock["kernel"], exposure, periodic=True).blur
    # A source in a gap leaves no trace, and would otherwise decide the error alone.
    seen = exposure > 0
    return {
        "diffuse_error": relative_error(fit.diffuse, mock["diffuse"]),
        "point_error": point_error(fit.point * seen, mock["point"] * seen, blur, blurs=blurs),
    }
