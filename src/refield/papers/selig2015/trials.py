"""The runs on one mock: the paper's methods, their rivals, and the tests of causes."""

import copy
import math
from typing import Any

import numpy as np
from scipy.ndimage import median_filter, uniform_filter

from refield.io.records import Record
from refield.papers.claims import AS_PRINTED, SO_FAR, Runs
from refield.papers.selig2015 import measures
from refield.papers.selig2015.experiments import (
    errors,
    fit_printed,
    partners,
    realised,
    scored,
    simulate_image,
    simulate_line,
    solutions,
    source_list,
    spectrum_of,
)
from refield.papers.selig2015.measures import METHODS, VARIED, in_per_cent
from refield.papers.selig2015.records import FAINTEST
from refield.papers.selig2015.scheme import Scheme
from refield.papers.selig2015.settings import (
    ImageSettings,
    LineSettings,
    PriorSettings,
    SchemeSettings,
    SweepSettings,
)
from refield.support.arrays import Array

# The width of the median filter, in widths of the PSF.
_MEDIAN_WIDTH = 5
# The draws behind the error bars. Their noise lowers the 2 sigma coverage from 95% to 92%.
_PROBES = 8
# The settings of Table 2 that change the errors most.
_DRASTIC = ("usual", "beta_1", "beta_125", "beta_2", "sigma_1", "eta_1")


def images(
    *,
    image: ImageSettings,
    priors: PriorSettings,
    scheme: SchemeSettings,
    blurs: int,
    rng: np.random.Generator,
) -> Runs:
    """Table 1 and Figs. 3 to 7."""
    mock = simulate_image(settings=image, rng=rng)
    mode, gibbs = (fit_printed(mock, priors, scheme, rng, gibbs=each) for each in (False, True))
    fits = scored(mock, mode, _PROBES, blurs, rng) | scored(mock, gibbs, _PROBES, blurs, rng)
    yield AS_PRINTED, _if_converged(measures.of_image(mock, fits), mode, gibbs)

    first, second, blur = fits["MAP-delta"], fits["Gibbs"], mode.response.blur
    smooth, rest = _median_filtered(mock, image.psf / image.pixel)
    yield "a median filter", in_per_cent(errors(mock, smooth, rest, blurs), *METHODS.values())
    model = mode.data.expected(smooth + rest).clip(min=0.1)
    yield "the counts, smoothed with the PSF", measures.misfit(mock, model)
    wide = errors(mock, mode.diffuse * math.exp(0.5), mode.point * math.exp(0.5), blurs)
    yield "variances left at their start of 1", in_per_cent(wide, "gauss")
    yield (
        "the true s, smoothed with the PSF",
        measures.contrast(mock, blur(np.log(mock["diffuse"]))),
    )

    further = scored(mock, _continued_as_map(mode, rng), _PROBES, blurs, rng)["MAP-delta"]
    share = dict.fromkeys(("map_covered", "gibbs_covered"), measures.covered(mock, further))
    yield "MAP, run twice as long", in_per_cent(further, "gibbs") | share
    wider = solutions(mode.with_spectrum(gibbs.tau), _PROBES, rng)["MAP-delta"]
    yield "MAP's errors under the spectrum of Gibbs", {"wider": measures.covered(mock, wider)}

    # Half a count keeps the logarithm of an empty pixel finite.
    raw = realised({**mock, "diffuse": smooth + rest + 0.5}, mode.spectrum.bands)
    yield "the spectrum of the log counts", measures.spectra(mock, first, raw, raw)
    ideal = measures.spectra(mock, first, first["power"], first["realised"])
    yield "the true spectrum in place of Gibbs's", ideal
    plain = spectrum_of(mock, _continued_as_map(gibbs, rng))["power"]
    yield "eq. 37 in place of eq. 53", measures.spectra(mock, first, first["power"], plain)
    yield (
        "eq. 53 in place of eq. 37",
        measures.spectra(mock, first, second["power"], second["power"]),
    )

    yield from _source_rivals(mock, mode, measures.matched(first, second), rest, rng)
    kernel = np.pad(mock["kernel"], ((0, 0), (4, 0)))
    shifted = source_list(fit_printed({**mock, "kernel": kernel}, priors, scheme, rng))
    yield (
        "PSF two pixels off centre",
        measures.places(measures.matched(shifted | partners(mock, shifted))),
    )


def _source_rivals(
    mock: Record, mode: Scheme, found: Record, rest: Array, rng: np.random.Generator
) -> Runs:
    """Fig. 7, given the sources that were `found` and the `rest` that a median filter leaves."""
    true, error = found["true_flux"], found["conditional_error"]
    at = tuple(found["position"].T[::-1].astype(int))
    for name, image in (("counts", 1.0 * mock["counts"]), ("counts above the median", rest)):
        aperture = 9 * uniform_filter(image, 3, mode="wrap")[at]
        yield f"the {name} in 3 x 3 pixels", measures.bias({**found, "flux": aperture})
    yield (
        "sources counted without background",
        measures.spread({**found, "flux": rng.poisson(true)}),
    )
    unfitted = found["flux"] * math.sqrt(math.e - 1)
    yield (
        "sources' variances left at their start of 1",
        measures.error_bars({**found, "conditional_error": unfitted}),
    )
    yield (
        "fluxes that scatter just as their error bars say",
        measures.error_bars({**found, "flux": rng.normal(true, error)}),
    )

    # One Newton step of the likelihood, in the mean over counts that had no say in what was found.
    residual = (mock["expected"] - mode.expected) / (mode.expected + 1e-300)
    own = source_list(mode)
    own = measures.matched(own | partners(mock, own))
    at = tuple(own["position"].T[::-1].astype(int))
    again = own["flux"] + mode.response.adjoint(residual)[at] / mode.information()[at]
    yield "same sources, measured on new counts", measures.bias(own | {"flux": again})


def parameters(
    *,
    image: ImageSettings,
    priors: PriorSettings,
    scheme: SchemeSettings,
    sweep: SweepSettings,
    blurs: int,
    rng: np.random.Generator,
) -> Runs:
    """Table 2, one parameter at a time, and the starting values."""
    mock = simulate_image(settings=image, rng=rng)
    empty = mock["point"] < 1

    def fit(how: SchemeSettings = scheme, **changes: Any) -> Scheme:
        varied = priors.model_copy(update=changes)
        return fit_printed(mock, varied, how, rng, max_cycles=sweep.max_cycles)

    def scores(each: Scheme, *names: str) -> dict[str, float]:
        return in_per_cent(errors(mock, each.diffuse, each.point, blurs), *names)

    def false_sources(each: Scheme) -> int:
        return int(np.sum(each.point[empty] > FAINTEST))

    def reach(each: Scheme) -> float:
        return measures.reach(mock, spectrum_of(mock, each))

    def errors_of(fits: dict[str, Scheme]) -> dict[str, float]:
        found: dict[str, float] = {}
        for name, each in fits.items():
            found |= _if_converged(scores(each, name), each)
        return found

    fits = {name: fit(**VARIED[name]) for name in _DRASTIC}
    found = errors_of(fits)
    yield SO_FAR, found

    mild = {name: fit(**changes) for name, changes in VARIED.items() if name not in fits}
    mild["other_start"] = fit(scheme.model_copy(update={"map_slope": -5}))
    fits |= mild
    usual, flat, weak = fits["usual"], fits["beta_1"], fits["sigma_1000"]
    found |= errors_of(mild) | {"unconverged": sum(not each.finished for each in fits.values())}
    found |= _if_converged({"map_reach": reach(usual), "weak_reach": reach(weak)}, usual, weak)
    noise = {"false": false_sources(usual), "false_at_1": false_sources(flat)}
    yield AS_PRINTED, found | _if_converged(dict(noise), usual, flat)

    # What a fit changes by when no prior does.
    again = fits["other_start"]
    same = scores(again, *(name for name in VARIED if name != "usual"))
    yield "the usual priors, from another start", same | {"false_at_1": false_sources(again)}
    yield "a cut-off of eta = 100", scores(fit(eta=100), "eta_large", "eta_1")
    rigid = fit(q=1e-2, sigma=1000)
    floored = scores(rigid, "sigma_1000") | {"weak_reach": reach(rigid)}
    yield "a floor q of 0.01 under the weaker prior", floored
    cleaned: dict[str, float] = {}
    for name in ("usual", "beta_1", "eta_1"):
        each = fits[name]
        cleaned |= in_per_cent(errors(mock, each.diffuse, each.point * ~empty, blurs), name)
    yield "pixels without a source left out", cleaned
    stalled = scores(fit(scheme.model_copy(update={"rescaled": False})), "usual", "stalled")
    yield "descent without rescaling", stalled
    thorough = scheme.model_copy(update={"cycles": sweep.max_cycles})
    yield "beta = 1, run for longer", scores(fit(thorough, beta=1), "thorough")


def lines(
    *,
    line: LineSettings,
    priors: PriorSettings,
    scheme: SchemeSettings,
    probes: int,
    blurs: int,
    rng: np.random.Generator,
) -> Runs:
    """Fig. 1."""
    mock = simulate_line(line, rng)
    gibbs = fit_printed(mock, priors, scheme, rng, gibbs=True)
    fit = solutions(gibbs, probes, rng)["Gibbs"]
    found = in_per_cent(errors(mock, fit["diffuse"], fit["point"], blurs), "gibbs")
    yield AS_PRINTED, _if_converged(found | {"covered": measures.covered(mock, fit)}, gibbs)

    smooth, rest = _median_filtered(mock, line.psf)
    yield "a median filter", in_per_cent(errors(mock, smooth, rest, blurs), "gibbs")
    overall = {**fit, "diffuse_std": fit["diffuse"] / math.sqrt(mock["counts"].sum())}
    yield "the shot noise of all counts as the error", {"covered": measures.covered(mock, overall)}


def _continued_as_map(fit: Scheme, rng: np.random.Generator) -> Scheme:
    """A copy, after a further run of cycles that use eq. 37."""
    other = copy.copy(fit)
    other.gibbs = False
    for _ in range(fit.settings.cycles):
        other.cycle(rng)
    return other


def _median_filtered(mock: Record, fwhm: float) -> tuple[Array, Array]:
    """A plain decomposition: the running median of counts over exposure, and what it leaves."""
    exposed = mock["exposure"] > 0
    flux = mock["counts"] / np.where(exposed, mock["exposure"], 1)
    smooth = median_filter(flux, round(_MEDIAN_WIDTH * fwhm) | 1, mode="wrap")
    return smooth, (flux - smooth) * exposed


def _if_converged(found: dict[str, float], *fits: Scheme) -> dict[str, float]:
    return found if all(fit.finished for fit in fits) else dict.fromkeys(found, math.nan)
