"""Twins of a photon image: new diffuse light with the fitted spectrum, and the sources moved."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.special import gammainc, gammaincc, ndtri

from refield.estimators.photons.fit import decompose_photons
from refield.estimators.photons.result import PhotonFit
from refield.mocks.fields import gaussian_field
from refield.mocks.photons import source_positions
from refield.observations.photons import Photons
from refield.operators.photons.planes import Planes
from refield.operators.photons.response import photon_response
from refield.operators.velocity.moduli import unit_vectors
from refield.scenarios.photons import source_truth
from refield.scenarios.scenario import Truth
from refield.scenarios.twins.twins import ObservedPixels, Twins
from refield.support.arrays import Array, divide_or_zero
from refield.validation.null_tests import Groups, Statistic, means, powers, worst

# The edges of the rings about the brightest sources, in widths of the PSF; and their number.
_RINGS, _BRIGHTEST = np.array([0, 0.5, 1, 2, 4]), 10
# Anything rarer than this counts as this rare.
_LEAST_CHANCE = 1e-300


class PhotonTwins(Twins):
    """The sky of photons has no prior that is given, so its statistics are those of a fit.

    That is `fitted`, or else one with the default options. The true PSF is wider than the given
    one by `psf_factor`. Extended sources are left out.
    """

    observed: Array

    def __init__(
        self, photons: Photons, *, fitted: PhotonFit | None = None, psf_factor: float = 1.0
    ) -> None:
        self._given, self._fitted = photons, fitted or _decomposed(photons)
        space, shape = photons.space, photons.space.shape
        self._exposure = np.where(photons.mask, np.nan_to_num(photons.exposure), 0.0)
        self.observed = self._exposure > 0
        background = np.where(self.observed, np.broadcast_to(photons.background, shape), 0.0)
        one = photons.data[None], self._exposure[None], background[None]
        self._planes = photons.planes or Planes(*one, [photons.psf], np.zeros(1, int))

        true = self._planes.widened(psf_factor) if psf_factor != 1 else self._planes
        whole = photon_response(space, photons.psf, self._exposure, periodic=photons.periodic)
        self._padding, embed = whole.padding, whole.padding.embed
        self._responses = [
            photon_response(whole.space, psf, embed(share * exposure), periodic=True)
            for psf, exposure, share in zip(
                true.psfs, true.exposure, true.shares[true.bins], strict=True
            )
        ]
        #: The side of a square with the PSF's effective area, in pixels.
        self._width = whole.sharpness ** (-1 / space.ndim)

    def draw(self, rng: np.random.Generator) -> tuple[Photons, Truth]:
        given, fitted, padding = self._given, self._fitted, self._padding
        space, observed = given.space, np.flatnonzero(self.observed)
        diffuse = np.exp(gaussian_field(padding.outer, self._power, rng=rng))
        diffuse *= (
            fitted.diffuse.flat[observed].mean() / padding.crop(diffuse).flat[observed].mean()
        )
        point, fluxes = np.zeros(space.shape), fitted.sources.flux[~fitted.sources.extended]
        np.add.at(point.reshape(-1), rng.choice(observed, fluxes.size), fluxes)

        flux = diffuse + padding.embed(point)
        light = np.array([padding.crop(response(flux)).clip(0) for response in self._responses])
        counts = rng.poisson(light + self._planes.background).astype(float)
        twin = replace(given, data=counts[0])
        if given.planes:
            # All light has the field's spectrum, for which the exposure holds as it is.
            planes = replace(given.planes, counts=counts, responses=())
            data, exposure, _, psf = planes.summed(space)
            twin = replace(given, data=data, exposure=exposure, psf=psf, planes=planes)
        places, fluxes = source_positions(point, space)
        side = space.pixel_side if space.curved else None
        reach = max(self._width / 3, 1.5)
        return twin, source_truth(
            padding.crop(diffuse), point, places, fluxes, reach=reach, sphere=side
        )

    def null_tests(self, observation: Photons, result: Any) -> list[Statistic]:
        fit = result if isinstance(result, PhotonFit) else _decomposed(observation)
        counts, model = observation.data[self.observed], fit.model[self.observed]
        # The square root steadies the variance, and the excess keeps the mean at 0.
        residuals = (counts - model) / np.sqrt(model + 1)
        image = np.zeros(observation.space.shape)
        image[self.observed] = residuals
        pixels, (depths, patches) = self._pixels, self._groups

        # The variance of each residual is known, so the test of their level needs no like sky.
        excess = residuals**2 - model / (model + 1)
        found = means("level", excess, Groups.one(excess.size, ""), " of the excess variance")
        found += means("depth", residuals, depths)
        found += means("position", residuals, patches)
        image /= np.sqrt(np.mean(model / (model + 1)))
        found += powers(image, observation.space, angular=observation.geometry.angular)
        found += self._rings(fit, counts, model)
        width = fit.psf_width
        sigmas = np.log(width.factor) * width.factor / width.error if width else 0.0
        found.append(Statistic("psf", "width of the bright sources", float(sigmas), 1.0))
        return found + worst("worst_pixel", _as_gaussian(counts, model), pixels.name)

    def _rings(self, fit: PhotonFit, counts: Array, model: Array) -> list[Statistic]:
        """The excess of counts about the brightest sources, in standard deviations."""
        space, places = self._given.space, fit.sources.position[:_BRIGHTEST]
        sigmas = np.zeros(_RINGS.size - 1)
        if len(places):
            places = unit_vectors(*places.T) if space.curved else places
            distances = KDTree(places).query(self._pixels.points)[0]
            distances /= self._width * (space.pixel_side if space.curved else 1.0)
            excess, total = (np.histogram(distances, _RINGS, weights=x)[0] for x in (counts, model))
            sigmas = divide_or_zero(excess - total, np.sqrt(total))
        return [
            Statistic("radius", f"counts, {low:g} to {high:g} PSF widths from a source", x, 0.3)
            for low, high, x in zip(_RINGS, _RINGS[1:], sigmas.tolist(), strict=False)
        ]

    def _power(self, k: Array) -> Array:
        spectrum = self._fitted.spectrum
        known = spectrum.k > 0
        logs = np.log([spectrum.k[known], spectrum.power[known]])
        return np.exp(np.interp(np.log(np.maximum(k, spectrum.k[known][0])), *logs))

    @cached_property
    def _pixels(self) -> ObservedPixels:
        return ObservedPixels(self._given.space, self.observed)

    @cached_property
    def _groups(self) -> tuple[Groups | None, Groups]:
        depths = Groups.of_ranges(self._exposure[self.observed], "exposure")
        return depths, Groups.of_patches(self._pixels.points, self._pixels.name)


def _decomposed(photons: Photons) -> PhotonFit:
    rng = np.random.default_rng(0)
    return decompose_photons(photons.data, photons.space, probes=0, rng=rng, **photons.model)


def _as_gaussian(counts: Array, model: Array) -> Array:
    """The unit Gaussians that are as rare as these Poisson counts."""
    below = (gammaincc(counts + 1, model) + (counts > 0) * gammaincc(counts.clip(1), model)) / 2
    above = (gammainc(counts + 1, model) + np.where(counts, gammainc(counts.clip(1), model), 1)) / 2
    chance = np.minimum(below, above).clip(_LEAST_CHANCE)
    return np.sign(above - below) * ndtri(chance)
