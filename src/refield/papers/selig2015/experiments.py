"""The paper's mocks, and their reconstructions."""

import math
from itertools import product
from typing import Any

import numpy as np

from refield.estimators.photons.cycles import MOST_POINT_VARIANCE
from refield.estimators.photons.data import PhotonData
from refield.estimators.photons.fit import decompose_photons
from refield.io.records import Record
from refield.mocks.photons import (
    inverse_gamma_sources,
    photon_image,
    scattered_sources,
    source_positions,
)
from refield.operators.photons.psf import RadialPSF
from refield.operators.photons.response import photon_response
from refield.papers.selig2015 import measures
from refield.papers.selig2015.records import FAINTEST, REFIELD
from refield.papers.selig2015.scheme import Scheme
from refield.papers.selig2015.settings import (
    ImageSettings,
    LineSettings,
    PriorSettings,
    SchemeSettings,
    SweepSettings,
)
from refield.scenarios.photons import source_truth
from refield.spaces.bands import Bands, measure_spectrum
from refield.spaces.grid import Grid
from refield.support.arrays import Array, ArrayFunction
from refield.validation.metrics import match_sources, point_error, relative_error

#: How far a found source may lie from a true one, in pixels.
MATCH_RADIUS = 2.0
# The same for the paper's fits: wide enough for a source to be found and yet be misplaced.
_WIDE_RADIUS = 3.0
# True sources in pixels that touch count as one, as the found ones do.
_TOUCHING = 1.5
# A pixel is clear of the gaps if this share of its light falls on data.
_CLEAR = 0.9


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
    lags = np.arange(-(settings.support // 2), settings.support // 2 + 1) * settings.pixel
    kernel = RadialPSF.gaussian(settings.psf).in_pixels([lags[:, None], lags], grid.pixel)
    kernel /= kernel.sum()
    point = inverse_gamma_sources(
        grid, beta=1.5, eta=settings.eta, brightest=settings.brightest, rng=rng
    )
    mock = photon_image(
        grid,
        diffuse_spectrum(settings.wavenumber_unit),
        level=settings.diffuse,
        point=point * (point > settings.faintest),
        psf=kernel,
        exposure=exposure,
        periodic=True,
        rng=rng,
    )
    places, flux = source_positions(mock.point, grid, above=FAINTEST)
    return vars(mock) | {
        "exposure": exposure,
        "kernel": kernel,
        "pixel": settings.pixel,
        "wavenumber_unit": settings.wavenumber_unit,
        "position": places,
        "flux": flux,
    }


def simulate_line(settings: LineSettings, rng: np.random.Generator) -> Record:
    """The mock of Fig. 1. The paper gives no spectrum, so we take a weaker, shallower eq. 61."""
    grid = Grid(settings.pixels)
    shape = diffuse_spectrum(settings.pixels, index=-4, ndim=1)
    faintest, brightest = settings.fluxes
    point = scattered_sources(
        grid, settings.sources, faintest=faintest, brightest=brightest, rng=rng
    )
    kernel = RadialPSF.gaussian(settings.psf).kernel(grid)
    mock = photon_image(
        grid,
        lambda k: shape(k) / 30,
        level=settings.diffuse,
        point=point,
        psf=kernel,
        periodic=True,
        rng=rng,
    )
    return vars(mock) | {"exposure": np.ones(grid.shape), "kernel": kernel, "pixel": 1.0}


def fit_printed(
    mock: Record,
    priors: PriorSettings,
    scheme: SchemeSettings,
    rng: np.random.Generator,
    *,
    gibbs: bool = False,
    max_cycles: int = 40,
) -> Scheme:
    """A fit by the paper's own scheme."""
    instrument = {"psf": mock["kernel"], "exposure": mock["exposure"]}
    data = PhotonData(mock["counts"], _grid(mock), periodic=True, **instrument)
    return Scheme(data, priors, scheme, gibbs=gibbs).run(rng, max_cycles=max_cycles)


def solutions(fit: Scheme, probes: int, rng: np.random.Generator) -> dict[str, Record]:
    """Eqs. 54 to 58, by method."""
    variance, trace = fit.probe_diffuse(max(probes, fit.settings.probes), rng)
    variances, found = np.stack([variance, fit.point_variance()]), (fit.diffuse, fit.point)
    means = np.stack(found) if fit.gibbs else found * np.exp(variances / 2)
    errors = means * np.sqrt(np.expm1(variances))
    fluxes = {"Gibbs": means} if fit.gibbs else {"MAP-delta": np.stack(found), "MAP-G": means}
    shared = source_list(fit) | {
        "diffuse_std": errors[0],
        "point_std": errors[1],
        "log_diffuse": fit.s + np.log(fit.data.level),
        "log_diffuse_std": np.sqrt(variance),
        "corrected_power": fit.spectrum.volume * np.exp(fit.solve_spectrum(trace)),
        "converged": fit.converged,
    }
    return {
        name: shared
        | {"diffuse": diffuse, "point": point, "model": fit.data.expected(diffuse + point)}
        for name, (diffuse, point) in fluxes.items()
    }


def source_list(fit: Scheme) -> dict[str, Any]:
    """Bright pixels that touch are one source, at the brightest of them. Nothing is refitted."""
    sources = fit.sources()
    pixels, flux = sources.source_pixels, sources.group_fluxes.sum(axis=1)
    kept = np.argsort(-flux)[: np.count_nonzero(flux > FAINTEST / 2)]
    peaks = pixels[sources.group_fluxes.argmax(axis=1)[kept]] if kept.size else kept
    flux, variance = flux[kept], sources.group_variance[kept] / flux[kept] ** 2
    return {
        "position": np.transpose(np.unravel_index(peaks, fit.grid.shape)[::-1]).astype(float),
        "flux": flux,
        "conditional_error": flux * np.sqrt(np.expm1(np.minimum(variance, MOST_POINT_VARIANCE))),
    }


def spectrum_of(mock: Record, fit: Scheme) -> dict[str, Any]:
    """The fit's spectrum, with eq. 61 and the realisation in the same bands."""
    spectrum = fit.spectrum
    return {
        "k": spectrum.k,
        "power": spectrum.volume * np.exp(fit.tau),
        "given": diffuse_spectrum(mock["wavenumber_unit"])(spectrum.k),
        "realised": realised(mock, spectrum.bands),
        "sigma": fit.priors.sigma or math.inf,
    }


def scored(
    mock: Record, fit: Scheme, probes: int, blurs: int, rng: np.random.Generator
) -> dict[str, Record]:
    """The `solutions`, each with its errors, its sources' true partners and its spectrum."""
    spectrum = spectrum_of(mock, fit)
    return {
        name: {**each, **errors(mock, each["diffuse"], each["point"], blurs)}
        | partners(mock, each)
        | spectrum
        for name, each in solutions(fit, probes, rng).items()
    }


def fit_refield(
    mock: Record, priors: PriorSettings, probes: int, rng: np.random.Generator
) -> Record:
    """A fit by `decompose_photons`, with the keys of `solutions`."""
    options: dict[str, Any] = priors.model_dump() | {"sigma": priors.sigma or math.inf}
    fit = decompose_photons(
        mock["counts"],
        _grid(mock),
        psf=mock["kernel"],
        exposure=mock["exposure"],
        periodic=True,
        probes=probes,
        strict=False,
        rng=rng,
        **options,
    )
    maps = {key: value for key, value in vars(fit).items() if isinstance(value, np.ndarray)}
    spectrum = {key: getattr(fit.spectrum, key) for key in ("k", "power")}
    return maps | vars(fit.sources) | spectrum | {"converged": fit.convergence.converged}


def errors(mock: Record, diffuse: Array, point: Array, blurs: int) -> dict[str, float]:
    """Eqs. 59 and 60."""
    blur = photon_response(_grid(mock), mock["kernel"], mock["exposure"], periodic=True).blur
    # A source in a gap leaves little trace, and would otherwise decide the error alone.
    clear = _clear(mock)
    return {
        "diffuse_error": relative_error(diffuse, mock["diffuse"]),
        "point_error": point_error(point * clear, mock["point"] * clear, blur, blurs=blurs),
    }


def partners(mock: Record, fit: Record) -> dict[str, Array]:
    """For each found source, the true flux and the larger offset along an axis; NaN if none."""
    places, true = source_positions(mock["point"], _grid(mock), above=FAINTEST)
    match = match_sources(fit["position"], places, radius=_WIDE_RADIUS)
    flux, offset = np.full((2, len(fit["position"])), np.nan)
    clear = np.where(_clear(mock)[tuple(places[match.true].T[::-1].astype(int))], 1, np.nan)
    flux[match.found] = clear * true[match.true]
    if match.found.size:
        truth = source_truth(mock["diffuse"], mock["point"], places, true, reach=_TOUCHING)
        flux = np.maximum(flux, np.nan_to_num(truth["source_flux"](fit["position"])))
    offset[match.found] = clear * np.abs(fit["position"][match.found] - places[match.true]).max(1)
    return {"true_flux": flux, "offset": offset * mock["pixel"]}


def realised(mock: Record, bands: Bands) -> Array:
    """The power of the true s."""
    return measure_spectrum(np.log(mock["diffuse"]), _grid(mock), bands).power


def line(
    *,
    settings: LineSettings,
    priors: PriorSettings,
    scheme: SchemeSettings,
    probes: int,
    blurs: int,
    rng: np.random.Generator,
) -> Record:
    """Fig. 1: a mock in one dimension, and its Gibbs solution."""
    mock = simulate_line(settings, rng)
    fit = solutions(fit_printed(mock, priors, scheme, rng, gibbs=True), probes, rng)["Gibbs"]
    kept = {key: fit[key] for key in ("diffuse_std", "model", "position", "flux")}
    found = measures.in_per_cent(errors(mock, fit["diffuse"], fit["point"], blurs), "gibbs")
    found["covered"] = measures.covered(mock, fit)
    return {**mock, **kept, **found, "found_diffuse": fit["diffuse"]}


def reconstruct(
    *,
    mock: Record,
    priors: PriorSettings,
    scheme: SchemeSettings,
    probes: int,
    blurs: int,
    rng: np.random.Generator,
) -> Record:
    """All methods, in a record with the keys ``method/quantity``, which `by_method` takes apart."""
    fits: dict[str, Record] = {}
    for gibbs in (False, True):
        printed = fit_printed(mock, priors, scheme, rng, gibbs=gibbs)
        fits |= scored(mock, printed, probes, blurs, rng)
    own = fit_refield(mock, priors, probes, rng)
    fits[REFIELD] = {**own, **errors(mock, own["diffuse"], own["point"], blurs)}
    return {f"{name}/{key}": value for name, fit in fits.items() for key, value in fit.items()}


def sweep(
    *,
    mock: Record,
    priors: PriorSettings,
    scheme: SchemeSettings,
    settings: SweepSettings,
    beta: float,
    blurs: int,
    rng: np.random.Generator,
) -> Record:
    """The rows of Table 2 that have this beta."""
    rows, cycles = [], []
    for eta, sigma in product(settings.eta, settings.sigma):
        changed = (beta != priors.beta) + (eta != priors.eta) + (sigma != priors.sigma)
        if changed > 1 and not settings.full:
            continue
        varied = priors.model_copy(update={"beta": beta, "eta": eta, "sigma": sigma})
        fit = fit_printed(mock, varied, scheme, rng, max_cycles=settings.max_cycles)
        scores = errors(mock, fit.diffuse, fit.point, blurs).values()
        rows.append([beta, eta, sigma or math.inf, *scores, fit.finished])
        cycles.append(fit.cycles)
    return {"rows": np.reshape(rows, (-1, 6)), "cycles": np.array(cycles, int)}


def _grid(mock: Record) -> Grid:
    return Grid(mock["counts"].shape, pixel=mock["pixel"])


def _clear(mock: Record) -> Array:
    response = photon_response(_grid(mock), mock["kernel"], mock["exposure"], periodic=True)
    return response.blur_adjoint(1.0 * (mock["exposure"] > 0)) > _CLEAR
