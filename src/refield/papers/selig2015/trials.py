"""What each mock measures, for the claims of this paper. Errors are in per cent."""

import math
from typing import Any

import numpy as np
from scipy.special import bdtrc
from scipy.stats import invgamma, ks_1samp

from refield.io.records import Record
from refield.mocks.photons import inverse_gamma_sources
from refield.papers.claims import AS_PRINTED, SO_FAR, Runs
from refield.papers.selig2015.experiments import (
    errors,
    fit_printed,
    fit_refield,
    partners,
    realised,
    simulate_image,
    simulate_line,
    solutions,
)
from refield.papers.selig2015.scheme import Scheme
from refield.papers.selig2015.settings import (
    ImageSettings,
    LineSettings,
    PriorSettings,
    SchemeSettings,
    SweepSettings,
)
from refield.spaces.grid import Grid
from refield.support.arrays import Array
from refield.validation.metrics import coverage, relative_error

#: Sources are faint below the first true flux, and bright above the second, in counts.
FAINT, BRIGHT = 30.0, 100.0
_METHODS = {"MAP-delta": "map", "MAP-G": "gauss", "Gibbs": "gibbs"}
_BEYOND_2_SIGMA = 0.0455
_MERGED = 16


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
    fits = solutions(mode, 0, rng) | solutions(gibbs, 0, rng)
    seen, truth = mock["exposure"] > 0, np.log(mock["diffuse"])
    true_power, cycles = realised(mock, mode.spectrum.bands), mode.spectrum.k / (2 * np.pi)
    dim, lit = (truth < np.quantile(truth, 0.25)), (truth > np.quantile(truth, 0.75))

    def scores(diffuse: Array, point: Array, *names: str) -> dict[str, float]:
        found = errors(mock, diffuse, point, blurs)
        return {f"{name}_{key[:-6]}": 100 * x for name in names for key, x in found.items()}

    def misfit(*models: Array) -> dict[str, float]:
        chi2 = [np.mean((mock["counts"] - each)[seen] ** 2 / each[seen]) for each in models]
        return {"least_chi2": min(chi2), "most_chi2": max(chi2)}

    def contrast(*residuals: Array) -> dict[str, float]:
        ratios = [np.mean(each[dim] ** 2) / np.mean(each[lit] ** 2) for each in residuals]
        return {"dim_over_bright": math.sqrt(min(ratios))}

    def spectra(first: Array, second: Array) -> dict[str, float]:
        between = np.interp(np.geomspace(0.3, 0.7), cycles, np.log10(first / second))
        measures = {"log_map_over_gibbs": float(between.mean())}
        for name, ratio in (("map", first / true_power), ("gibbs", second / true_power)):
            measures[f"{name}_reach"] = reach(cycles, ratio)
            measures[f"{name}_left"] = float(np.exp(np.interp(0.8, cycles, np.log(ratio))))
        return measures

    residuals = [fits[name]["log_diffuse"] - truth for name in ("MAP-delta", "Gibbs")]
    powers = fits["MAP-delta"]["power"], fits["Gibbs"]["power"]
    measures = misfit(*(fit["model"] for fit in fits.values())) | contrast(*residuals)
    for method, name in _METHODS.items():
        measures |= scores(fits[method]["diffuse"], fits[method]["point"], name)
    sources = _sources(mock, mode, gibbs, priors, scheme, rng)
    _, of_sources = next(sources)
    measures |= {**spectra(*powers), **of_sources}
    yield AS_PRINTED, _if_converged(measures, mode, gibbs)

    yield from sources
    names = _METHODS.values()
    flat = fit_printed({**mock, "exposure": 1.0 * seen}, priors, scheme, rng)
    yield "exposure ignored in the fit", scores(flat.diffuse, flat.point, *names)
    yield "all flux taken for diffuse", scores(mode.diffuse + mode.point, 0 * mode.point, *names)
    yield "exposure left out of the response", misfit(mode.response.blur(mode.diffuse + mode.point))
    inflated = mode.diffuse * np.exp(1000 * fits["MAP-G"]["log_diffuse_std"] ** 2 / 2).clip(max=1e6)
    yield "variances times 1000", scores(inflated, fits["MAP-G"]["point"], "gauss")
    same = scores(mode.diffuse, mode.point, *names) | spectra(powers[0], powers[0])
    yield "Gibbs without any uncertainty terms", same
    yield "residuals shuffled", contrast(rng.permutation(residuals[0].ravel()).reshape(truth.shape))
    yield "spectra times 100", spectra(100 * powers[0], 100 * powers[1])
    start = mode.spectrum.volume * (cycles * mode.grid.size[0]) ** -2.0
    yield "spectra left at k^-2", spectra(start, start)
    like = scheme.model_copy(update={"map_slope": scheme.gibbs_slope})
    plain = fit_printed(mock, priors, like, rng)
    yield "same start, with eq. 37", spectra(powers[0], plain.spectrum.volume * np.exp(plain.tau))


def _sources(
    mock: Record,
    mode: Scheme,
    gibbs: Scheme,
    priors: PriorSettings,
    scheme: SchemeSettings,
    rng: np.random.Generator,
) -> Runs:
    """Fig. 7. Most measures pool the sources of MAP-delta and Gibbs."""
    lists = [_matched(mock, fit, rng) for fit in (mode, gibbs)]
    both = {key: np.concatenate([each[key] for each in lists]) for key in lists[0]}
    true, flux, error = both["true_flux"], both["flux"], both["conditional_error"]
    measures = _places(both) | _bias(true, flux) | _error_bars(true, flux, error)
    measures |= _spread(lists[0]["true_flux"], lists[0]["flux"])
    yield AS_PRINTED, measures

    kernel = np.pad(mock["kernel"], ((0, 0), (4, 0)))
    shifted = fit_printed({**mock, "kernel": kernel}, priors, scheme, rng)
    yield "PSF two pixels off centre", _places(_matched(mock, shifted, rng))
    peak = mock["kernel"].max()
    yield "flux of the PSF's central pixel alone", _bias(true, peak * flux)
    yield "sources counted without background", _spread(true, rng.poisson(true))
    yield "variances left at 1", _error_bars(true, flux, flux * math.sqrt(math.e - 1))
    yield "errors divided by 10", _error_bars(true, flux, error / 10)
    yield "errors times 100", _error_bars(true, flux, error * 100)

    # One Newton step of the likelihood, on counts that had no say in which sources were found.
    residual = (rng.poisson(mock["expected"]) - mode.expected) / (mode.expected + 1e-300)
    at = tuple(lists[0]["position"].T[::-1].astype(int))
    again = lists[0]["flux"] + mode.response.adjoint(residual)[at] / mode.information()[at]
    yield "same sources, measured on new counts", _bias(lists[0]["true_flux"], again)


def parameters(
    *,
    image: ImageSettings,
    priors: PriorSettings,
    scheme: SchemeSettings,
    sweep: SweepSettings,
    rng: np.random.Generator,
) -> Runs:
    """Table 2, one parameter at a time, and the starting values."""
    mock = simulate_image(settings=image, rng=rng)

    def fit(how: SchemeSettings = scheme, **changes: Any) -> Scheme:
        varied = priors.model_copy(update=changes)
        return fit_printed(mock, varied, how, rng, max_cycles=sweep.max_cycles)

    def error(each: Scheme) -> float:
        return 100 * relative_error(each.diffuse, mock["diffuse"])

    def false_sources(each: Scheme) -> int:
        return int(np.sum((each.point > FAINT / 3) & (mock["point"] < 1)))

    def spectrum(each: Scheme, factor: float = 1) -> float:
        power = factor * each.spectrum.volume * np.exp(each.tau)
        return reach(each.spectrum.k / (2 * np.pi), power / realised(mock, each.spectrum.bands))

    def errors_of(fits: dict[str, Scheme]) -> dict[str, float]:
        return {name: error(each) if each.converged else math.nan for name, each in fits.items()}

    fits = {
        "usual": fit(),
        "beta_1": fit(beta=1),
        "beta_125": fit(beta=1.25),
        "beta_2": fit(beta=2),
    }
    yield SO_FAR, errors_of(fits)
    fits |= {
        "sigma_1": fit(sigma=1),
        "sigma_1000": fit(sigma=1000),
        "sigma_inf": fit(sigma=None),
        "eta_small": fit(eta=1e-6),
        "eta_large": fit(eta=1e-2),
        "eta_1": fit(eta=1),
    }
    usual, flat = fits["usual"], fits["beta_1"]
    measures = errors_of(fits)
    steep = fit(scheme.model_copy(update={"map_slope": -5}))
    measures |= _if_converged({"other_start": error(steep)}, steep)
    measures |= _if_converged(
        {"reach": spectrum(usual), "weak_reach": spectrum(fits["sigma_1000"])},
        usual,
        fits["sigma_1000"],
    )
    taken = 100 * (1 - flat.diffuse.sum() / mock["diffuse"].sum())
    noise = {"false": false_sources(usual), "false_at_1": false_sources(flat), "taken": taken}
    failed = sum(not each.converged for each in fits.values())
    yield AS_PRINTED, measures | _if_converged(noise, usual, flat) | {"unconverged": failed}

    ignored = dict.fromkeys(fits, error(usual))
    yield "the parameter ignored", ignored | dict.fromkeys(("false", "false_at_1"), noise["false"])
    large = error(fit(eta=100))
    yield "eta in a unit 10^4 times too large", ignored | {"eta_large": large}
    rigid = error(fit(q=1e-2, sigma=1000))
    yield "a floor q of 0.01 under the weaker prior", ignored | {"sigma_1000": rigid}
    scaled = {"reach": spectrum(usual), "weak_reach": spectrum(fits["sigma_1000"], 100)}
    yield "the second spectrum times 100", scaled
    plain = scheme.model_copy(update={"rescaled": False})
    stalled = error(fit_printed(mock, priors, plain, rng))
    yield "descent without rescaling", {"usual": stalled, "other_start": error(steep)}
    yield (
        "refield",
        {"stalled": stalled}
        | {
            name: 100 * relative_error(each["diffuse"], mock["diffuse"])
            for name, beta in (("refield", priors.beta), ("refield_beta_1", 1))
            for each in [fit_refield(mock, priors.model_copy(update={"beta": beta}), 0, rng)]
        },
    )


def lines(
    *,
    line: LineSettings,
    priors: PriorSettings,
    scheme: SchemeSettings,
    probes: int,
    blurs: int,
    rng: np.random.Generator,
) -> Runs:
    """Fig. 1, and appendix A."""
    mock = simulate_line(line, rng)
    gibbs = fit_printed(mock, priors, scheme, rng, gibbs=True)
    fit = solutions(gibbs, probes, rng)["Gibbs"]
    drawn = inverse_gamma_sources(
        Grid((1000, _MERGED)), beta=1.5, eta=priors.eta, brightest=math.inf, rng=rng
    )

    def scores(diffuse: Array, point: Array) -> dict[str, float]:
        return {key[:-6]: 100 * x for key, x in errors(mock, diffuse, point, blurs).items()}

    def covered(error: Array) -> dict[str, float]:
        return {"covered": coverage(fit["diffuse"], error, mock["diffuse"], sigmas=2)}

    def stacked(power: int) -> dict[str, float]:
        scale = _MERGED**power * priors.eta
        return {"chance": ks_1samp(drawn.sum(axis=1), invgamma.cdf, (0.5, 0, scale)).pvalue}

    measures = scores(fit["diffuse"], fit["point"]) | covered(fit["diffuse_std"])
    yield AS_PRINTED, _if_converged(measures, gibbs) | stacked(2)
    yield "all flux taken for diffuse", scores(fit["diffuse"] + fit["point"], 0 * fit["point"])
    yield "errors divided by 10", covered(fit["diffuse_std"] / 10)
    yield "eta times N", stacked(1)


def reach(k: Array, ratio: Array) -> float:
    """The last k up to which a spectrum stays within a factor 3 of another; 0 if there is none."""
    tracked = np.logical_and.accumulate(np.abs(np.log(ratio)) < math.log(3))
    return float(k[tracked].max(initial=0))


def _if_converged(measures: dict[str, float], *fits: Scheme) -> dict[str, float]:
    return measures if all(fit.converged for fit in fits) else dict.fromkeys(measures, math.nan)


def _matched(mock: Record, fit: Scheme, rng: np.random.Generator) -> dict[str, Array]:
    """The found sources that have a true one nearby."""
    found = next(iter(solutions(fit, 0, rng).values()))
    columns = {key: found[key] for key in ("position", "flux", "conditional_error")}
    columns |= partners(mock, found)
    return {key: each[np.isfinite(columns["true_flux"])] for key, each in columns.items()}


def _mean(values: Array) -> float:
    return float(values.mean()) if values.size else math.nan


def _places(found: Record) -> dict[str, float]:
    offset, bright = found["offset"], found["true_flux"] > BRIGHT
    return {
        "located": _mean(offset < 0.1001),
        "matched": offset.size,
        "faint_offset": _mean(offset[~bright]),
        "bright_offset": _mean(offset[bright]),
    }


def _bias(true: Array, flux: Array) -> dict[str, float]:
    faint, bright = true < FAINT, true > BRIGHT
    return {
        "faint_bias": _mean(flux[faint]) / _mean(true[faint]) - 1,
        "bright_bias": _mean((flux / true)[bright]) - 1,
    }


def _excess_chance(beyond: Array) -> float:
    """The chance that Gaussian errors put at least as many beyond 2 sigma."""
    return float(bdtrc(int(beyond.sum()) - 1, beyond.size, _BEYOND_2_SIGMA))


def _spread(true: Array, flux: Array) -> dict[str, float]:
    beyond = np.abs(flux - true) > 2 * np.sqrt(true)
    return {"beyond_shot": _mean(beyond), "shot_chance": _excess_chance(beyond)}


def _error_bars(true: Array, flux: Array, error: Array) -> dict[str, float]:
    pull, relative, bright = np.abs(flux - true) / error, error / flux, true > BRIGHT
    return {
        "beyond": _mean(pull > 2),
        "worst_pull": float(pull.max(initial=0)),
        "faint_error": _mean(relative[~bright]),
        "bright_error": _mean(relative[bright]),
    }
