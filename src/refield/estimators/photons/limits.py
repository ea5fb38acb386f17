"""Upper limits on the flux of a point source in each pixel."""

from functools import partial

import numpy as np

from refield.estimators.photons.posterior import Fluxes
from refield.estimators.photons.sources import PointSource
from refield.spaces.space import FWHM_PER_SIGMA
from refield.support.arrays import Array, divide_or_zero

CONFIDENCE = 0.95
# The likelihood is computed at contrasts that differ by this factor, and its posterior integrated
# in this many steps.
_RUNG, _STEPS = 2.0, 30
# A pixel with this chance of holding a listed source gets that source's limit.
_POSSIBLE = 0.01
_LEAST_UNCONFUSED = 0.01


def upper_limits(
    estimate: Fluxes, unabsorbed: Array, sources: list[PointSource], excess_variance: Array | float
) -> Array:
    """The limit on the point-like flux in each pixel; NaN where none could be seen.

    Extended light adds `excess_variance` times a source's variance, and a listed source can hide
    another.
    """
    unconfused, hidden = np.ones(unabsorbed.shape), np.zeros(unabsorbed.shape)
    for source in sources:
        # For a Gaussian PSF: what a change of its flux and position leaves of the other's chi^2.
        u = 0.5 * (source.distances * FWHM_PER_SIGMA / estimate.data.fwhm) ** 2
        unconfused.flat[source.around] *= 1 - np.exp(-u) * (1 + u * source.single)
        hidden.flat[source.around] += source.flux
    limits = _further_source(estimate, unabsorbed) * np.sqrt(1 + excess_variance)
    limits = np.minimum(limits / np.sqrt(unconfused.clip(_LEAST_UNCONFUSED)), limits + hidden)
    listed = np.zeros(limits.shape)
    for source in sources:
        listed.flat[source.pixels[source.shares > _POSSIBLE]] += source.limit(CONFIDENCE)
    return np.where(listed > 0, listed, limits)


def _further_source(estimate: Fluxes, unabsorbed: Array) -> Array:
    """The limits on a source that is not listed, under a flat prior on its flux.

    The likelihood is Poisson's. The diffuse field would take over a part of a source, and has done
    so with any that is there: for a share u that it leaves, ln L(f) becomes ln L(u f) / u.
    """
    data, response = estimate.data, estimate.response
    visible = np.flatnonzero(data.visible)
    exposure = response.adjoint(np.ones(estimate.s.shape)).ravel()[visible]
    information, kept = estimate.information.ravel()[visible], unabsorbed.ravel()[visible]
    pull = estimate.pull.ravel()[visible]
    # A source of flux f multiplies the mean counts by 1 + contrast f PSF, for its own contrast.
    squares = response.weighted_diagonal(divide_or_zero(1.0, response.exposure)).ravel()[visible]
    contrast = np.maximum(information / squares, 1e-300)
    sigma = np.sqrt(divide_or_zero(kept, information))
    top = 1.5 * divide_or_zero(-pull, information).clip(0) + 5 * sigma + 9 * kept / exposure
    fluxes = top * ((np.arange(_STEPS) + 0.5) / _STEPS)[:, None]

    # The terms beyond the first order come from a ladder of contrasts, as a share of the second.
    places = np.log(contrast * fluxes) / np.log(_RUNG)
    low, high = np.floor(np.quantile(places[0], 0.001)), np.ceil(np.quantile(places[-1], 0.999))
    rungs = _RUNG ** np.arange(low, min(high, low + 60) + 2)
    bends = np.array([response.correlate(data.counts, partial(_bend, c)) for c in rungs])
    bends = bends.reshape(rungs.size, -1)[:, visible].clip(1e-300)
    places = (places - low).clip(0, rungs.size - 1.001)
    below = places.astype(int)
    lower, upper = (np.log(np.take_along_axis(bends, below + n, 0)) for n in (0, 1))
    bend = np.exp(lower + (places - below) * (upper - lower))
    logarithm = (-pull * fluxes - bend * (contrast * fluxes) ** 2) / kept
    mass = np.cumsum(np.exp(logarithm - logarithm.max(axis=0)), axis=0)
    mass = np.vstack([np.zeros(visible.size), mass / mass[-1]])
    step = np.sum(mass < CONFIDENCE, axis=0, keepdims=True) - 1
    before, after = (np.take_along_axis(mass, step + n, 0)[0] for n in (0, 1))
    limits = np.full(estimate.s.shape, np.nan)
    limits.flat[visible] = (
        (step[0] + (CONFIDENCE - before) / (after - before)) * top / (_STEPS * kept)
    )
    return limits


def _bend(contrast: float, psf: Array) -> Array:
    return (contrast * psf - np.log1p(contrast * psf)) / contrast**2
