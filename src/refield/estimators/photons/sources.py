"""The list of sources, and the point-like map that goes with it."""

from dataclasses import dataclass, fields
from functools import cache
from typing import Any

import numpy as np
from scipy.special import expit, ndtri

from refield.estimators.photons.apertures import CompactLight, measure_apertures
from refield.estimators.photons.extended import ROUGHNESS, ExtendedLight, diffuse_peaks
from refield.estimators.photons.local import LocalFilter
from refield.estimators.photons.posterior import Fluxes
from refield.estimators.photons.seeding import significances
from refield.estimators.photons.source_fit import SourceFit
from refield.estimators.photons.uncertainty import Uncertainty
from refield.operators.photons.energy_response import OwnSpectrum
from refield.operators.photons.response import Patch
from refield.spaces.space import FWHM_PER_SIGMA
from refield.support.arrays import Array, divide_or_zero
from refield.support.objects import PublicObject

# A source that is this many FWHMs of the PSF wide is extended.
_EXTENDED = 1.15
# Up to this many sigma above the threshold, chance decides whether a source is listed.
_FAINT = 2.0
# The e-folds of flux over which sources are spread, for the odds that one is real.
_FLUX_RANGE = 4.0
_PLACES = 1000
# From this variance of its logarithm, the flux of a bin says nothing of the index.
_UNMEASURED = 50.0
# The share of the extended light under a source that may as well be the source's.
_HIDDEN = 0.15


@dataclass(frozen=True)
class SourceList(PublicObject):
    """Sources, brightest first. Pixels that touch each other make one source."""

    #: A row for each source: its place as (x,) or (x, y) in pixels from 0, or on the sphere
    #: as (longitude, latitude) in degrees. A source just beyond an edge is listed too.
    position: Array
    #: In counts over exposure, and corrected for the Eddington bias.
    flux: Array
    #: Includes the uncertainty of its position, of the diffuse field and of neighbouring sources.
    flux_error: Array
    #: The error with the diffuse field held fixed, as in the paper.
    conditional_error: Array
    #: The root of the likelihood ratio, in standard deviations.
    significance: Array
    #: The error of the position along one axis, in pixels.
    position_error: Array
    #: The FWHM that it has besides the PSF's, in pixels; 0 unless that is significant.
    extent: Array
    #: Whether it is extended light, which is then part of the diffuse map and not of the point map.
    extended: Array
    #: Whether it is so near the threshold that it is listed more often when noise brightens it.
    faint: Array
    #: The probability that it is real.
    probability: Array
    #: The photon index, for which dN / dE falls as E^-index; NaN without energy bins.
    index: Array
    index_error: Array
    #: For an extended source, the radius in pixels within which `flux` is its light above the
    #: level of its surroundings. It is 0 for a point, whose flux is the whole.
    aperture: Array

    def __len__(self) -> int:
        return self.flux.size


@dataclass(frozen=True)
class PointSource:
    """What a map needs to know of one source, in counts at the mean exposure."""

    #: The flat pixels that it may lie in, and the chance or the share of each.
    pixels: Array
    shares: Array
    #: If true it lies in one of them, and else it is spread over them.
    single: bool
    flux: float
    variance: float
    #: The flux without the prior on it.
    likeliest: float
    probability: float
    #: The flat pixels around it, and their distances from it in pixels.
    around: Array
    distances: Array

    def moments(self) -> tuple[Array, Array]:
        """The mean and the variance of its flux in each of its pixels."""
        mean, square = self.probability * self.shares * self.flux, self.flux**2 + self.variance
        return mean, self.probability * square * self.shares ** (2 - self.single) - mean**2

    def limit(self, confidence: float) -> float:
        """The upper limit on its flux under a flat prior. The variance grows as Poisson's does."""
        sigma, z = np.sqrt(self.variance), ndtri(confidence)
        return float(
            self.likeliest + z * sigma + z**2 / 3 * min(self.variance / self.flux, sigma / 5)
        )

    def draw(self, rng: np.random.Generator) -> Array:
        """Its flux in each of its pixels."""
        flux = rng.gamma(self.flux**2 / self.variance, self.variance / self.flux)
        shares = rng.multinomial(1, self.shares) if self.single else self.shares
        return flux * shares * (rng.random() < self.probability)


class SourceLister:
    """Gives each refitted source its errors, corrections and flags.

    `found` is the estimate before the sources' true images replaced those of their pixels. Only in
    that one does taking a source's pixels away leave the image without it. `width_errors` are
    the shares by which the PSF's width leaves the flux of each group of pixels uncertain.
    """

    def __init__(
        self,
        fit: SourceFit,
        estimate: Fluxes,
        uncertainty: Uncertainty,
        local: LocalFilter,
        *,
        threshold: float,
        extended: ExtendedLight | None,
        found: Fluxes,
        width_errors: Array,
    ) -> None:
        self._fit, self._estimate, self._uncertainty = fit, estimate, uncertainty
        response, self._local, self._threshold = estimate.response, local, threshold
        self._before = estimate.groups @ estimate.point.flat[estimate.source_pixels]
        #: The flux of the extended sources that `extended` lacks.
        self.wide = np.zeros(estimate.s.shape)
        self.points: list[PointSource] = []
        self._excess_variance, self._under = np.zeros((2, *estimate.s.shape))
        if extended:
            self._excess_variance = extended.excess_variance
            self._under = response.blur(extended.flux) / response.sharpness
        self._scores = significances(found, local.unabsorbed / (1 + self._excess_variance))
        self._gains = fit.energy_gains()
        self._width_errors = width_errors
        #: The factor that takes the diffuse map from the field's spectrum to its own.
        self.diffuse_scale = fit.diffuse_factor() * fit.diffuse_spectrum.fluxes.sum()
        self._compact: list[tuple[dict[str, Any], CompactLight]] = []
        rows = [self._row(number) for number in range(len(fit.sources))]
        regions = extended.regions if extended else []
        peak_flux, peaks = diffuse_peaks(found, np.concatenate([np.empty(0, int), *regions]))
        lights = [(estimate, extended.flux, region) for region in regions] if extended else []
        lights += [(found, peak_flux, region) for region in peaks]
        for each in filter(None, (_extended_row(*light, threshold) for light in lights)):
            rows.append(each[0])
            self._compact.append(each)
        self._complete(estimate.diffuse + self.wide + (extended.flux if extended else 0.0))
        rows.sort(key=lambda row: -row["flux"])
        columns: dict[str, Any] = {}
        for name in (each.name for each in fields(SourceList)):
            kind = bool if name in ("extended", "faint") else float
            columns[name] = np.array([row[name] for row in rows], kind)
        for name in ("flux", "flux_error", "conditional_error"):
            columns[name] /= estimate.data.unit
        columns["position"] = columns["position"].reshape(-1, estimate.data.ndim)
        self.sources = SourceList(**columns)

    def _complete(self, diffuse: Array) -> None:
        """Give each extended source the light that the diffuse field holds of it, and its own
        spectrum. `diffuse` is the whole diffuse map.
        """
        fit, scale = self._fit, self.diffuse_scale.copy()
        lights = [light for _, light in self._compact]
        apertures = measure_apertures(self._estimate, diffuse, lights)
        for (row, light), aperture in zip(self._compact, apertures, strict=True):
            flux = np.zeros(diffuse.shape)
            flux.flat[aperture.inside] = aperture.halo
            flux.flat[light.pixels] += light.flux
            own = fit.extended_spectrum(flux.clip(0), aperture.inside, aperture.around)
            factor = own.fluxes.sum() / flux.clip(0).sum()
            if light.fitted:
                # Its flux and its index come from the fit of the sources.
                factor = row["flux"] / light.flux.sum()
            else:
                row["index"], row["index_error"] = photon_index(own, fit.edges)
                row["flux_error"] *= factor
                row["conditional_error"] *= factor
            row["flux"], row["aperture"] = factor * flux.sum(), aperture.radius
            row["flux_error"] = np.hypot(row["flux_error"], factor * aperture.error)
            self.diffuse_scale += (factor - scale) * (flux / diffuse).clip(0, 1)

    def _row(self, number: int) -> dict[str, Any]:
        """The source's row of the list. It also adds the source to `points` or to `wide`."""
        fit, data, uncertainty = self._fit, self._estimate.data, self._uncertainty
        source, own, covariance = (
            fit.sources[number],
            fit.own_spectrum(number),
            fit.covariances[number],
        )
        patch, group, bins = source.patch, source.group, own.fluxes.size
        movable = source.template is None
        offset, pixel, flux = source.values[bins:-1], patch.pixel, own.fluxes.sum()
        alone, share = own.fluxes @ own.covariance @ own.fluxes, flux / self._before[group]
        variance = (
            alone * (1 + self._excess_variance.flat[pixel])
            + (_HIDDEN * self._under.flat[pixel]) ** 2
        )
        # The diffuse field's part comes from the summed image.
        from_field = uncertainty.sources[group] - uncertainty.sources_alone[group]
        variance += from_field * max(share, 1) ** 2
        kept = self._local.unabsorbed.flat[pixel] / (1 + self._excess_variance.flat[pixel])
        score = np.sqrt(max(self._scores[group] ** 2 + kept * self._gains[number], 1))
        if sum(each.group == group for each in fit.sources) > 1:
            score = min(score, flux / np.sqrt(variance))
        scatter = np.trace(covariance[bins:-1, bins:-1]) / self._local.unabsorbed_slope.flat[pixel]
        scatter *= np.sqrt(1 + self._excess_variance.flat[pixel])
        scatter = np.sqrt(scatter / data.ndim) if movable else 12**-0.5
        extent = data.fwhm * np.sqrt(max(np.expm1(2 * source.values[-1]), 0))
        extent *= covariance[-1, -1] > 1e-12
        index, index_error = photon_index(own, fit.edges)
        likeliest = flux
        flux = likeliest * self._dimming(likeliest, variance, score, pixel, movable)
        variance += (self._width_errors[group] * flux) ** 2
        volume = (
            (np.sqrt(2 * np.pi) * scatter) ** data.ndim * np.sqrt(2 * np.pi) / score / _FLUX_RANGE
        )
        real = expit(score**2 / 2 + np.log(volume * self._before.size / data.observed.sum()))

        distances = np.linalg.norm(patch.offsets - offset, axis=1)
        if is_wide := extent > _EXTENDED * data.fwhm:
            blob = np.exp(-0.5 * (distances * FWHM_PER_SIGMA / extent) ** 2)
            blob *= flux / self.diffuse_scale.flat[pixel] / blob.sum()
            self.wide.flat[patch.index] += blob
        else:
            if movable:
                # One that is a little too wide is a blend, whose light lies on either side.
                pixels, shares = _chances(patch, offset, np.hypot(scatter, extent / FWHM_PER_SIGMA))
            else:
                pixels = self._estimate.source_pixels[self._estimate.groups[[group]].indices]
                shares = self._estimate.point.flat[pixels] / self._before[group]
            values = flux, variance, likeliest, real
            self.points.append(
                PointSource(pixels, shares, movable, *values, patch.index, distances)
            )
        row = {
            "position": patch.position(offset),
            "flux": flux,
            "flux_error": np.sqrt(variance),
            "conditional_error": np.sqrt(
                min(uncertainty.sources_alone[group] * share**2, variance)
            ),
            "significance": score,
            "position_error": scatter,
            "extent": extent,
            "extended": is_wide,
            "faint": score < self._threshold + _FAINT,
            "probability": real,
            "index": index,
            "index_error": index_error,
            "aperture": 0.0,
        }
        if is_wide:
            self._compact.append((row, CompactLight(patch.index, blob, fitted=True)))
        return row

    def _dimming(
        self, flux: float, variance: float, score: float, pixel: int, movable: bool
    ) -> float:
        """The posterior mean over the likeliest flux: faint sources outnumber bright ones, and a
        free position has moved to where noise helps.
        """
        data = self._estimate.data
        # At low significance the photons of its surroundings set its error, and else its own.
        own = min(flux / (variance * max(data.response.exposure.flat[pixel], 1e-3)), 1.0)
        slope = self._estimate.posterior.beta - own + data.ndim * (1 - own / 2) * movable
        return 1 - min(slope * min(variance / flux**2, score**-2), 0.4)


def photon_index(spectrum: OwnSpectrum, edges: Array | None) -> tuple[float, float]:
    """The photon index, and its error, of fluxes in bins with these edges."""
    fluxes, covariance = spectrum.fluxes, spectrum.covariance
    if edges is None or len(edges) < 2:
        return np.nan, np.nan
    logs, used = np.log(edges), (fluxes > 0) & (covariance.diagonal() < _UNMEASURED)
    if used.sum() < 2:
        return np.nan, np.nan
    design = np.column_stack([np.ones(len(logs)), logs.mean(axis=1) - logs.mean()])[used]
    weighted = np.linalg.solve(covariance[np.ix_(used, used)], design)
    errors = np.linalg.inv(design.T @ weighted)
    slope = (errors @ weighted.T @ np.log(fluxes[used] / np.diff(logs)[used, 0]))[1]
    return 1 - slope, np.sqrt(errors[1, 1])


@cache
def _unit_scatter(ndim: int) -> Array:
    """Points that fill a unit Gaussian evenly."""
    steps = np.arange(_PLACES) + 0.5
    return ndtri(np.column_stack([steps / _PLACES, steps * 0.6180339887498949 % 1])[:, :ndim])


def _chances(patch: Patch, offset: Array, scatter: float) -> tuple[Array, Array]:
    """The pixels in which a source may lie, and the chance of each."""
    near = np.argsort(np.linalg.norm(patch.offsets - offset, axis=1))[:25]
    places = offset + scatter * _unit_scatter(offset.size)
    nearest = np.linalg.norm(places[:, None] - patch.offsets[near], axis=2).argmin(axis=1)
    numbers, counts = np.unique(nearest, return_counts=True)
    return patch.index[near[numbers]], counts / _PLACES


def _extended_row(
    estimate: Fluxes, flux: Array, region: Array, threshold: float
) -> tuple[dict[str, Any], CompactLight] | None:
    """The region's row and its light, if significant. The extent is from its second moments."""
    response, light = estimate.response, flux.flat[region]
    patch = response.patch(region[light.argmax()], region.size ** (1 / estimate.data.ndim) * 3)
    weights = np.isin(patch.index, region) * flux.flat[patch.index]
    variance = np.sum(
        divide_or_zero(1.0, response.sharpness**-1 * estimate.information.flat[region])
    )
    if not (significance := light.sum() / np.sqrt(variance)) > threshold:
        return None
    middle = np.average(patch.offsets, axis=0, weights=weights)
    sigma = np.sqrt(np.average((patch.offsets - middle) ** 2, axis=0, weights=weights).mean())
    row = {
        "position": patch.position(middle),
        "flux": light.sum(),
        "flux_error": np.hypot(np.sqrt(variance), ROUGHNESS * light.sum()),
        "conditional_error": np.sqrt(variance),
        "significance": significance,
        "position_error": sigma / significance,
        "extent": FWHM_PER_SIGMA * sigma,
        "extended": True,
        "faint": False,
        "probability": 1.0,
    }
    return row, CompactLight(region, light)
