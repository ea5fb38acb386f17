"""Every estimator of the paper's Table 1 on one mock, and the claims about them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from refield.estimators.density.gapmap import gapmap
from refield.estimators.density.spectrum_free import METHODS, spectrum_free_density
from refield.estimators.wiener.filter import wiener_filter
from refield.io.records import Record
from refield.mocks.fields import lognormal_field
from refield.operators.responses import Blur
from refield.papers.claims import AS_PRINTED, Claim, Runs
from refield.papers.kitaura2008.cases import radius, scaled_power
from refield.papers.kitaura2008.measures import quality
from refield.papers.kitaura2008.settings import ComparisonSettings
from refield.spaces.grid import Grid
from refield.spectra.cosmology import Cosmology
from refield.support.arrays import Array

_LONGER = 100
_RAW, _WEIGHTED = "the raw counts", "the counts over the completeness"
_NO_NOISE = "counts without noise"
#: The claims' measures of blurred counts: the squared distance of each of these methods.
_MEASURED = {
    "blurred_wiener": "wiener",
    "blurred_gapmap": "gapmap",
    "early": "richardson-lucy",
    "late": "long-lucy",
}


@dataclass(frozen=True)
class _Counts:
    """Of a lognormal field, blurred, with a completeness that falls outwards."""

    settings: ComparisonSettings
    grid: Grid
    power: Array
    truth: Array
    completeness: Array
    #: The FWHM of the blur, if any.
    beam: float | None
    rate: Array
    counts: Array

    @classmethod
    def draw(
        cls,
        settings: ComparisonSettings,
        cosmology: Cosmology,
        beam: float | None,
        rng: np.random.Generator,
    ) -> "_Counts":
        grid = Grid((settings.pixels,) * 2, settings.box)
        power = scaled_power(grid, cosmology, settings.rms)
        truth = lognormal_field(grid, power, rng=rng)
        completeness = settings.edge_selection ** radius(grid)
        density = np.maximum(Blur(grid, beam)(1 + truth), 0) if beam else 1 + truth
        rate = settings.mean_count * completeness * density
        return cls(settings, grid, power, truth, completeness, beam, rate, rng.poisson(rate))

    def fit(self, method: str, rng: np.random.Generator | None = None) -> Array:
        settings, grid, counts = self.settings, self.grid, self.counts
        given: dict[str, Any] = {"completeness": self.completeness}
        given["mean_count"] = settings.mean_count
        nonlinear = method == "gapmap" or "maxent" in method
        solver = settings.minimiser if nonlinear else settings.solver
        if method == "wiener":
            expected = settings.mean_count * self.completeness
            data, noise = counts / expected - 1, expected**-0.5
            return wiener_filter(
                data, grid, self.power, noise=noise, beam=self.beam, solver=solver
            ).mean
        if method == "gapmap":
            blur = Blur(grid, self.beam) if self.beam else None
            return gapmap(counts, grid, self.power, response=blur, solver=solver, **given).delta
        if method.endswith("lucy"):
            given["iterations"] = settings.lucy_iterations * (_LONGER if "long" in method else 1)
            method = "richardson-lucy"
        else:
            given["solver"] = solver
        if method == "cobe" and self.beam:
            # A vanishing penalty gives COBE's map, without its search for undetermined pixels,
            # which under a blur takes far longer than the map.
            method, given["alpha"] = "tikhonov", 1e-12
        return spectrum_free_density(
            counts, grid, method=method, beam=self.beam, rng=rng, **given
        ).delta

    def distance(self, method: str) -> float:
        return quality(self.fit(method), self.truth)[0]


def compare(
    *, settings: ComparisonSettings, cosmology: Cosmology, rng: np.random.Generator
) -> Record:
    mock = _Counts.draw(settings, cosmology, settings.blur, rng)
    fits = {method: mock.fit(method, rng) for method in ("wiener", "gapmap", *METHODS, "long-lucy")}
    distances = {key: quality(fits[method], mock.truth)[0] for key, method in _MEASURED.items()}
    return fits | distances | {"truth": mock.truth, "counts": mock.counts, "box": settings.box}


def trial(
    *, comparison: ComparisonSettings, cosmology: Cosmology, rng: np.random.Generator
) -> Runs:
    """COBE gets counts without a blur, whose inverse would lose to any estimate."""
    sharp, blurred = (_Counts.draw(comparison, cosmology, x, rng) for x in (None, comparison.blur))

    def lucy(mock: _Counts) -> dict[str, float]:
        return {"early": mock.distance("richardson-lucy"), "late": mock.distance("long-lucy")}

    def contrast(mock: _Counts, completeness: Array | float) -> float:
        return quality(mock.counts / (comparison.mean_count * completeness) - 1, mock.truth)[0]

    measures = {f"sharp_{method}": sharp.distance(method) for method in ("cobe", "wiener")}
    yield AS_PRINTED, measures | {key: blurred.distance(x) for key, x in _MEASURED.items()}
    yield _RAW, {"sharp_wiener": contrast(sharp, sharp.completeness.mean())}
    yield _WEIGHTED, {"blurred_gapmap": contrast(blurred, blurred.completeness)}
    yield _NO_NOISE, lucy(replace(blurred, counts=blurred.rate))


CLAIMS = [
    Claim(
        item="Section 2.5.6",
        claim="The Wiener filter has a smaller error than the COBE filter",
        paper_value="derived from the two covariances",
        rule="on unblurred counts its squared distance from the truth is lower",
        holds=lambda m: m["sharp_wiener"] < m["sharp_cobe"],
        measured="its squared distance from the truth is {sharp_wiener:.2f}, against "
        "{sharp_cobe:.2f}",
        note="The figure's counts are blurred, and the COBE filter amplifies their noise as it "
        "undoes the blur.",
        control=_RAW,
        exhibit="estimators",
    ),
    Claim(
        item="Section 2.5.7",
        claim="The Richardson-Lucy algorithm amplifies noise",
        paper_value="it cannot prevent serious amplification",
        rule=f"with {_LONGER} times the iterations, its squared distance grows by half or more",
        holds=lambda m: m["late"] > 1.5 * m["early"],
        measured="its squared distance from the truth grows from {early:.2f} to {late:.2f}",
        control=_NO_NOISE,
        exhibit="estimators",
    ),
    Claim(
        item="Section 2.5.4",
        claim="GAPMAP, with its Poisson likelihood, maps counts as well as the Wiener filter",
        paper_value="derived, without a test",
        rule="on blurred counts its squared distance is at most 10% above the Wiener filter's",
        holds=lambda m: m["blurred_gapmap"] < 1.1 * m["blurred_wiener"],
        measured="its squared distance from the truth is {blurred_gapmap:.2f}, against "
        "{blurred_wiener:.2f}",
        control=_WEIGHTED,
        exhibit="estimators",
        kind="extension",
    ),
]
