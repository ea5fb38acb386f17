"""Compact extended light, which neither a stationary field nor a heap of points describes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import xlogy

from refield.estimators.photons.posterior import Fluxes
from refield.estimators.photons.seeding import FAINT_FIELD
from refield.operators.photons.response import PhotonResponse
from refield.support.arrays import Array, ArrayFunction, divide_or_zero

# The FWHMs of the blobs that extended light is made of, in those of the PSF.
_WIDTHS = (2.6, 1.4, 0.7)
# In FWHMs of the PSF: source pixels closer than twice the first are one cluster, and its light is
# sought out to the second.
_LINK, _MARGIN = 1.0, 2.5
# The diffuse field is peaked where it exceeds its surroundings by this many times the usual.
_PEAKED = 5.0
# A peak of this many times the median would raise the spectrum, and so the errors everywhere.
_ODD = 7.0
# The scatter of each blob's logarithm about a smooth map. It keeps a few photons from speckling.
_SCATTER = 2.0
_STEPS, _ROUNDS = 30, 2
# The penalty for each free value of a fit, in twice the log-likelihood.
_PENALTY = 2.5
# Narrow blobs have this penalty for each pixel of their region, since at a few photons a pixel
# they gain that much by fitting noise.
_PIXEL_PENALTY = 0.08
# The shares of a point's peak by which the image must rise above a ring, or above a ridge.
_OVER_RING, _OVER_RIDGE = 0.4, 0.75
# A source with two others within this many FWHMs costs three times as much.
_CROWDED = 1.5
#: The share by which extended light may differ from its smooth model, within a PSF.
ROUGHNESS = 0.1
# The share of the extended light that a point source must stand out from.
_CLUTTER = 0.05


@dataclass(frozen=True)
class ExtendedLight:
    """Flux in each pixel, with its variance, and the regions that hold it."""

    flux: Array
    variance: Array
    #: What it adds to the variance of a point source in each pixel, as a multiple of that.
    excess_variance: Array
    #: The flat pixels of each region.
    regions: list[Array]
    #: The point-like flux that is left in those regions.
    points: Array


@dataclass(frozen=True)
class _Blobs:
    """One description of all the regions, and what it costs in each."""

    width: Array | float
    blobs: Array
    points: Array
    cost: Array
    #: The share of a point's chi^2 that the blobs cannot take over.
    kept: Array | float


def find_extended(estimate: Fluxes, threshold: float) -> ExtendedLight | None:
    """Refit each cluster of source pixels as a sum of blobs, and keep that where it is the simpler.

    Blobs of no negative flux are fitted by their likelihood. A point is put among them only
    where they leave a significant peak. Each source and each blob has its penalty in likelihood.
    """
    response = estimate.response
    pixels = _suspects(estimate)
    if not pixels.size:
        return None
    sieve = _Sieve(estimate, pixels, threshold)
    *wider, finest = (sieve.fit(width) for width in _WIDTHS)
    wide = sieve.cheaper(*wider)
    narrow = sieve.rebalanced(sieve.with_points_of(wide, finest), finest)
    best = sieve.cheaper(sieve.without_ends(wide, finest), narrow)
    if not np.any(better := best.cost < sieve.present_cost()):
        return None
    chosen = sieve.spread(better)
    flux, points, kept = chosen * best.blobs, chosen * best.points, chosen * best.kept
    area = chosen * best.width**estimate.data.ndim
    image = response.blur(flux).clip(0)
    share = divide_or_zero(response.exposure * image, estimate.expected).clip(max=1)
    noise = divide_or_zero(response.sharpness**2, area * estimate.information)
    return ExtendedLight(
        flux,
        np.minimum(noise, flux**2) + (ROUGHNESS * flux) ** 2,
        share * divide_or_zero(1 - kept, kept) + _clutter(estimate, flux),
        [pixels[sieve.labels == n] for n in np.flatnonzero(better)],
        points,
    )


def excess_on_peaks(estimate: Fluxes) -> Array:
    """What peaks of the diffuse field add to the variance of a source on them.

    The prior flattens such peaks, and their light could pass for a source.
    """
    bumps, peaked = _bumps(estimate)
    return _clutter(estimate, -peaked.astype(float) * estimate.diffuse * np.expm1(-bumps))


def diffuse_peaks(estimate: Fluxes, taken: Array) -> tuple[Array, list[Array]]:
    """The flux by which high peaks of the diffuse field top their surroundings, and their pixels.

    They are sources only if a known background explains most of the light, so that the field holds
    what that lacks. Those that touch the `taken` pixels are left out.
    """
    (bumps, peaked), data = _bumps(estimate), estimate.data
    own = estimate.response.exposure * estimate.diffuse
    peaked &= np.median((own - FAINT_FIELD * data.background)[data.observed]) < 0
    pixels = np.flatnonzero(peaked & data.observed)
    labels = estimate.response.labels(pixels)
    regions = [pixels[labels == n] for n in np.setdiff1d(labels, labels[np.isin(pixels, taken)])]
    return -estimate.diffuse * np.expm1(-bumps) * peaked, regions


def _clutter(estimate: Fluxes, flux: Array) -> Array:
    response = estimate.response
    return (_CLUTTER * response.blur(flux) / response.sharpness) ** 2 * estimate.information


def _bumps(estimate: Fluxes) -> tuple[Array, Array]:
    """By how much s exceeds its surroundings, and where that is far more than is usual."""
    bumps = estimate.s - _smoother(estimate, 5.0)(estimate.s)
    usual = 1.48 * np.median(np.abs(bumps[estimate.data.observed]))
    return bumps, bumps > np.clip(_PEAKED * usual, 0.2, 1.0)


def _kept(width: float, ndim: int) -> float:
    """The share of a point's chi^2 that a blob of this width cannot take over."""
    return 1 - (2 * np.sqrt(1 + width**2) / (2 + width**2)) ** ndim


def _grown(response: PhotonResponse, pixels: Array, steps: float) -> Array:
    for _ in range(max(round(steps), 1) if pixels.size else 0):
        pixels = np.unique(response.neighbours(pixels))
    return pixels


def _smoother(estimate: Fluxes, widths: float) -> ArrayFunction:
    """Convolution with a Gaussian that is this many times as wide as the PSF."""
    data = estimate.data
    return data.smoother(widths * data.fwhm * data.space.pixel_side)


def _spread_sources(estimate: Fluxes, peaked: Array) -> Array:
    """The source pixels of the sources that are no lone points, or that sit on a diffuse peak."""
    response, data, source_pixels = estimate.response, estimate.data, estimate.source_pixels
    if not source_pixels.size:
        return source_pixels
    linked = _grown(response, source_pixels, _LINK * data.fwhm)
    clusters = response.labels(linked)[np.searchsorted(linked, source_pixels)]
    flux = estimate.point.flat[source_pixels]
    # A lone point shares its flux among the pixels of one corner.
    order = np.lexsort((flux, clusters))
    brightest = source_pixels[order][np.append(np.diff(clusters[order]) != 0, True)][clusters]
    beside = np.any(response.neighbours(brightest) == source_pixels[:, None], axis=1)
    spread = (np.bincount(clusters, ~beside) > 0) | (np.bincount(clusters) > 2**data.ndim)
    spread |= np.bincount(clusters, peaked.flat[source_pixels]) > 0
    return source_pixels[spread[clusters]]


def _suspects(estimate: Fluxes) -> Array:
    """The surroundings of spread sources, and of peaks that are too high for the diffuse field."""
    response, data = estimate.response, estimate.data
    bumps, peaked = _bumps(estimate)
    lone = peaked & (bumps > _ODD * np.median(np.abs(bumps[data.observed])))
    cores = np.union1d(_spread_sources(estimate, peaked), np.flatnonzero(lone & data.observed))
    if not cores.size:
        return cores
    raised = np.union1d(np.flatnonzero(peaked), cores)
    labels = response.labels(raised)
    raised = raised[np.isin(labels, labels[np.searchsorted(raised, cores)])]
    pixels = _grown(response, raised, _MARGIN * data.fwhm)
    return pixels[data.visible.flat[pixels]]


class _Sieve:
    """Fits of all the regions at once. Each has its own cost, and so its own verdict."""

    def __init__(self, estimate: Fluxes, pixels: Array, threshold: float) -> None:
        self._estimate, self._pixels, self._threshold = estimate, pixels, threshold
        self.labels = estimate.response.labels(pixels)
        self._inside = self.spread(np.ones(self.labels.max() + 1))
        # Within the regions, the diffuse field is what their surroundings suggest.
        smooth, outside = _smoother(estimate, 4.0), (1 - self._inside) * estimate.data.observed
        weights = smooth(outside).clip(0) + 1e-4
        level = np.average(estimate.s, weights=outside + 1e-9)
        around = level + smooth((estimate.s - level) * outside) / weights
        self._excess = self._inside * (estimate.s - around).clip(0)
        self._base = estimate.diffuse * np.exp(-self._excess) + (1 - self._inside) * estimate.point
        self._light = (estimate.diffuse + estimate.point - self._base).clip(0)
        self._usual = (_smoother(estimate, 1.0)(self._light).clip(0) + self._base).flat[pixels]

    def spread(self, values: Array) -> Array:
        """A map with each region's value in its pixels."""
        image = np.zeros(self._estimate.s.shape)
        image.flat[self._pixels] = values[self.labels]
        return image

    def present_cost(self) -> Array:
        """The cost of each region under the source pixels and the diffuse field as they are."""
        estimate, flux = self._estimate, self._estimate.source_pixel_flux()
        # At its minimum, this is the prior's |x|^2, pixel by pixel.
        prior = self._total(-self._excess * estimate.diffuse * estimate.pull).clip(0)
        return self._deviance(estimate.expected) + self._penalty_of_points(flux, 0.5) + 2 * prior

    def fit(self, width: float) -> _Blobs:
        """Blobs of this width, and the points among them."""
        estimate, response = self._estimate, self._estimate.response
        smooth, kept = _smoother(estimate, width), _kept(width, estimate.data.ndim)
        amounts = self._inside * (_smoother(estimate, 1.0)(self._light).clip(0) + 1e-2 * self._base)
        points, least = np.zeros(amounts.shape), np.full(self.labels.max() + 1, np.inf)
        best = np.zeros((2, *amounts.shape))
        # Narrow blobs could stand in for a real point, and so have to gain more.
        entry = np.full(least.shape, 2 * self._threshold**2)
        entry += (width < 1) * (entry + _PIXEL_PENALTY * np.bincount(self.labels))
        for number in range(_ROUNDS + 1):
            amounts, points = self._climb(smooth, amounts, points)
            blobs = smooth(amounts).clip(0)
            expected = estimate.data.expected(self._base + blobs + points)
            information = response.weighted_diagonal(estimate.data.likelihood.fisher(expected))
            under, kept_points = response.blur(blobs) / response.sharpness, self._pruned(points)
            area = width**estimate.data.ndim
            signal = under**2 * information * area
            # Blobs count as far as the data can tell them from none.
            freedom = self._total(signal / (1 + signal)) * response.sharpness / (1 + area)
            cost = (
                self._deviance(expected)
                + self._penalty_of_points(kept_points, 0.0)
                + _PENALTY * freedom
            )
            best = np.where(self.spread(cost < least), [blobs, kept_points], best)
            least = np.minimum(least, cost)

            pull = response.adjoint(estimate.data.likelihood.gradient(expected))
            amount = -divide_or_zero(pull, kept * information)
            # A new point would take its flux from the blobs.
            clutter = _CLUTTER * (under - amount).clip(0)
            score = divide_or_zero(
                amount, np.sqrt(divide_or_zero(1, kept * information) + clutter**2)
            )
            peaks = self._candidates(score * self._inside, points)
            if number == _ROUNDS or not peaks.size:
                break
            # With no blob beneath it, a point would start at round-off, of either sign, and stay.
            start = np.clip(0.9 * under, 1e-3 * amount, 2 * amount).flat[peaks]
            points.flat[response.neighbours(peaks)] = 0.06 * start[:, None]
            points.flat[peaks] = 0.5 * start
            points *= self._inside
        return _Blobs(width, best[0], best[1], least + entry, kept)

    def cheaper(self, one: _Blobs, other: _Blobs) -> _Blobs:
        """In each region, the description that costs less."""
        first = self.spread(one.cost <= other.cost)
        names = "width", "blobs", "points", "kept"
        maps = {name: np.where(first, getattr(one, name), getattr(other, name)) for name in names}
        return _Blobs(cost=np.minimum(one.cost, other.cost), **maps)

    def with_points_of(self, wide: _Blobs, narrow: _Blobs) -> _Blobs:
        """Narrow blobs can imitate any point. So those of the wide fit stand if they are peaks in
        every direction, which the pieces of a thin ridge and its ends are not.
        """
        response, rises = self._estimate.response, list(self._rises(wide.points, narrow, False))
        points, beside = narrow.points.copy(), np.zeros(narrow.points.shape, bool)
        regions = [self._region(own) for own, _ in rises]
        for region, (own, (over_ring, over_ridge)) in zip(regions, rises, strict=True):
            # A point on a slope looks like the end of a ridge, but makes the wide fit as good.
            tied = wide.cost[region] < narrow.cost[region] + self._threshold**2
            on_slope = over_ridge > _OVER_RIDGE and tied and regions.count(region) == 1
            if (over_ring > _OVER_RING or on_slope) and not points.flat[own].any():
                points.flat[own] = wide.points.flat[own]
                beside.flat[response.neighbours(own)] = True
        return replace(narrow, points=points, kept=np.where(beside, wide.kept, narrow.kept))

    def without_ends(self, wide: _Blobs, narrow: _Blobs) -> _Blobs:
        """Several points that are no peaks, even each by itself, only mend the ends of ridges."""
        rises, ends = list(self._rises(wide.points, narrow, True)), np.zeros(wide.points.shape)
        regions = [self._region(own) for own, _ in rises]
        for region, (own, (over_ring, _)) in zip(regions, rises, strict=True):
            if over_ring < _OVER_RING / 2 and regions.count(region) > 1:
                ends.flat[own] = wide.points.flat[own]
        light = _smoother(self._estimate, _WIDTHS[-1])(ends).clip(0) * self._inside
        return replace(wide, blobs=wide.blobs + light, points=wide.points - ends)

    def _region(self, pixels: Array) -> int:
        return int(self.labels[np.searchsorted(self._pixels, pixels[0])])

    def rebalanced(self, fit: _Blobs, narrow: _Blobs) -> _Blobs:
        """A point on a ridge is apt to take the ridge's light too, so it keeps only what it has
        above that in the narrow fit. The blobs are then fitted around it.
        """
        if not (points := fit.points.copy()).any():
            return fit
        for own, (_, over_ridge) in self._rises(fit.points, narrow, True):
            points.flat[own] *= np.clip(over_ridge, 0.5, 1)
        smooth, start = _smoother(self._estimate, _WIDTHS[-1]), fit.blobs + 1e-2 * self._base
        amounts = self._climb(smooth, self._inside * start, 0 * points, points)[0]
        blobs = np.where(self.spread(self._total(points) > 0), smooth(amounts).clip(0), fit.blobs)
        return replace(fit, blobs=blobs, points=points)

    def _rises(self, points: Array, model: _Blobs, apart: bool) -> Iterator[tuple[Array, Array]]:
        """Each source's pixels; and how far the model's image rises there, over its own rise:
        above a ring's highest pixel, and its highest opposite pair. If `apart`, without the others.
        """
        response, radius = self._estimate.response, 1.1 * self._estimate.data.fwhm
        source_pixels, total = np.flatnonzero(points), response.blur(model.blobs + model.points)
        rest = total - response.blur(points)
        labels = response.labels(source_pixels)
        for label in np.unique(labels):
            own, flux = source_pixels[labels == label], np.zeros(points.shape)
            flux.flat[own] = points.flat[own]
            image = response.blur(flux)
            patch = response.patch(own[image.flat[own].argmax()], radius + 0.5)
            ring = np.linalg.norm(patch.offsets, axis=1) > radius - 0.5
            offsets, index = patch.offsets[ring], patch.index[ring]
            opposite = np.linalg.norm(offsets[:, None] + offsets, axis=2).argmin(axis=1)
            whole = image + rest if apart else total
            alone, in_all = (x.flat[patch.pixel] - x.flat[index] for x in (image, whole))
            yield (
                own,
                np.array([in_all.min(), (in_all + in_all[opposite]).min() / 2]) / np.median(alone),
            )

    def _candidates(self, score: Array, points: Array) -> Array:
        """The significant peaks. Blobs hide points, so each region's highest counts too."""
        response = self._estimate.response
        score.flat[_grown(response, np.flatnonzero(points), 1)] = 0
        highest = np.zeros(self.labels.max() + 1)
        np.maximum.at(highest, self.labels, score.ravel()[self._pixels])
        needed = self.spread(highest).clip(0.5 * self._threshold, self._threshold)
        peaks = np.flatnonzero(score >= needed)
        reach = response.patch_pixels(peaks, 1.2 * self._estimate.data.fwhm)
        return peaks[score.flat[peaks] >= score.flat[reach].max(axis=1, initial=0)]

    def _pruned(self, points: Array) -> Array:
        """Without the pixels that hold next to none of their source."""
        source_pixels, pruned = np.flatnonzero(points), points.copy()
        beside = points.flat[self._estimate.response.neighbours(source_pixels)].max(
            axis=1, initial=0
        )
        pruned.flat[source_pixels[points.flat[source_pixels] < 0.05 * beside]] = 0
        return pruned

    def _climb(
        self, smooth: ArrayFunction, amounts: Array, points: Array, held: Array | float = 0.0
    ) -> tuple[Array, Array]:
        """Maximise the likelihood over the blobs' `amounts` and the `points`, beside `held` flux.

        The unknowns are the roots of the fluxes, which keeps them positive and their errors alike.
        """
        data, response, pixels = self._estimate.data, self._estimate.response, self._pixels
        source_pixels, maps = np.flatnonzero(points), np.zeros((2, *amounts.shape))
        base = self._base.flat[pixels]

        (blur, adjoint), columns = response.blur_after(smooth), response.columns(source_pixels)
        # Only these pixels change by enough to matter.
        near = np.flatnonzero(data.observed & (blur(self._inside) > 1e-5))
        counts, exposure = data.counts.flat[near], response.exposure.flat[near]
        columns = columns[:, near]
        fixed = data.expected(self._base + held).flat[near]
        pull = np.zeros(amounts.shape, np.float32)  # A gradient needs no more digits.

        def objective(roots: Array) -> tuple[float, Array]:
            blobs, sources = np.split(roots**2, [pixels.size])
            maps[0].flat[pixels] = blobs
            expected = fixed + exposure * blur(maps[0]).ravel()[near].clip(0) + sources @ columns
            slope, off = 1 - counts / expected, np.log((blobs + base) / self._usual) / _SCATTER
            pull.ravel()[near] = exposure * slope
            along = adjoint(pull).ravel()[pixels] + off / (_SCATTER * (blobs + base))
            value = np.sum(expected - counts + xlogy(counts, counts / expected)) + off @ off / 2
            return float(value), 2 * roots * np.append(along, columns @ slope)

        start = np.sqrt(np.append(amounts.flat[pixels], points.flat[source_pixels]))
        limits = {"maxfun": _STEPS, "maxiter": _STEPS, "ftol": 1e-9}
        roots = minimize(objective, start, jac=True, method="L-BFGS-B", options=limits).x
        maps[0].flat[pixels], maps[1].flat[source_pixels] = np.split(roots**2, [pixels.size])
        return maps[0], maps[1]

    def _total(self, values: Array) -> Array:
        return np.bincount(self.labels, values.ravel()[self._pixels])

    def _deviance(self, expected: Array) -> Array:
        return 2 * self._total(expected - xlogy(self._estimate.data.counts, expected))

    def _penalty_of_points(self, flux: Array, further: float) -> Array:
        """The penalty on the sources in each region.

        A pixel beyond those that one point needs costs `further` times as much as a source.
        """
        source_pixels, penalty = np.flatnonzero(flux), np.zeros(flux.shape)
        if source_pixels.size:
            response, data = self._estimate.response, self._estimate.data
            labels = response.labels(source_pixels)
            sizes = np.bincount(labels)[labels]
            more = further * (sizes - 2**data.ndim).clip(0)
            owners = np.full(flux.size, -1)
            owners[source_pixels] = labels
            near = owners[response.patch_pixels(source_pixels, _CROWDED * data.fwhm)]
            # A crowded source has four owners nearby: itself, no source, and two others.
            crowded = np.array([np.unique(near[labels == n]).size > 3 for n in np.unique(labels)])
            penalty.flat[source_pixels] = (
                (1 + more + 2 * crowded[labels]) * self._threshold**2 / sizes
            )
        return self._total(penalty)
