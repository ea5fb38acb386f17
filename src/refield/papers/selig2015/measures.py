"""What the claims measure on a mock and its fits, in an ensemble or an exhibit alike.

Errors are in per cent.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import bdtrc, erfc

from refield.io.records import Record
from refield.papers.selig2015.records import by_method
from refield.papers.selig2015.settings import PriorSettings
from refield.support.arrays import Array
from refield.validation.metrics import coverage

#: Sources are bright above this true flux, in counts.
BRIGHT = 100.0
#: The paper's methods, and the names of their measures.
METHODS = {"MAP-delta": "map", "MAP-G": "gauss", "Gibbs": "gibbs"}
#: The settings of Table 2 that are scored, as changes to the usual priors.
VARIED: dict[str, dict[str, Any]] = {
    "usual": {},
    "beta_1": {"beta": 1},
    "beta_125": {"beta": 1.25},
    "beta_2": {"beta": 2},
    "sigma_1": {"sigma": 1},
    "sigma_1000": {"sigma": 1000},
    "sigma_inf": {"sigma": None},
    "eta_small": {"eta": 1e-6},
    "eta_large": {"eta": 1e-2},
    "eta_1": {"eta": 1},
}
_BEYOND_2_SIGMA = 0.0455
# The side of the paper's image, in arcmin.
_SIDE = 32


def of_image(mock: Record, fits: Mapping[str, Record]) -> dict[str, float]:
    """Table 1 and Figs. 3 to 7, from the fits by method."""
    mode, gibbs = fits["MAP-delta"], fits["Gibbs"]
    measures = misfit(mock, *(fits[method]["model"] for method in METHODS))
    measures |= contrast(mock, mode["log_diffuse"], gibbs["log_diffuse"])
    for method, name in METHODS.items():
        measures |= in_per_cent(fits[method], name)
    measures |= {"map_covered": covered(mock, mode), "gibbs_covered": covered(mock, gibbs)}
    measures |= spectra(mock, mode, mode["power"], gibbs["power"])
    both = matched(mode, gibbs)
    return measures | places(both) | bias(both) | error_bars(both) | spread(matched(mode))


def of_exhibits(
    *, mock: Record, record: Record, weak: Record, parts: list[Record], priors: PriorSettings
) -> Record:
    """The same for the figures' own mock, with what Table 2 has of the varied priors."""
    fits = by_method(record)
    measures = of_image(mock, fits)
    measures["weak_reach"] = reach(mock, by_method(weak)["MAP-delta"])
    rows = {tuple(row[:3]): row[3:] for part in parts for row in part["rows"]}
    for name, changes in VARIED.items():
        each = priors.model_copy(update=changes)
        if (row := rows.get((each.beta, each.eta, each.sigma or math.inf))) is not None and row[2]:
            measures |= in_per_cent({"diffuse_error": row[0], "point_error": row[1]}, name)
    return measures


def in_per_cent(errors: Record, *names: str) -> dict[str, float]:
    """The errors of eqs. 59 and 60, under each of these names."""
    parts = ("diffuse", "point")
    return {f"{name}_{part}": 100 * errors[f"{part}_error"] for name in names for part in parts}


def misfit(mock: Record, *models: Array) -> dict[str, float]:
    """Pearson's chi^2 of a pixel.

    The least is taken in each half of the image, since misfit sources could hide fitted noise.
    """
    exposed = mock["exposure"] > 0
    bright = mock["expected"][exposed] > np.median(mock["expected"][exposed])
    squares = [(mock["counts"] - each)[exposed] ** 2 / each[exposed] for each in models]
    chi2 = [each[half].mean() for each in squares for half in (bright, ~bright)]
    return {"least_chi2": min(chi2), "most_chi2": max(each.mean() for each in squares)}


def contrast(mock: Record, *fields: Array) -> dict[str, float]:
    """The rms error of s in the faintest quarter of the image, over that in the brightest."""
    truth = np.log(mock["diffuse"])
    dim, bright = truth < np.quantile(truth, 0.25), truth > np.quantile(truth, 0.75)
    squares = [(each - truth) ** 2 for each in fields]
    ratio = min(each[dim].mean() / each[bright].mean() for each in squares)
    return {"dim_over_bright": math.sqrt(ratio)}


def covered(mock: Record, fit: Record) -> float:
    """The share of the pixels whose true diffuse flux lies within 2 sigma."""
    return coverage(fit["diffuse"], fit["diffuse_std"], mock["diffuse"], sigmas=2)


def reach(mock: Record, fit: Record) -> float:
    """The last k up to which a spectrum stays within a factor 3 of the realisation, or else 0.

    A single band may stray, since the lowest have only a few modes.
    """
    ratio = median_filter(np.log(fit["power"] / fit["realised"]), 3, mode="mirror")
    tracked = np.logical_and.accumulate(np.abs(ratio) < math.log(3))
    return float(_per_arcmin(mock, fit)[tracked].max(initial=0))


def spectra(mock: Record, fit: Record, mode: Array, gibbs: Array) -> dict[str, float]:
    """Fig. 6, for two spectra in the bands of this fit."""
    k = _per_arcmin(mock, fit)
    between = np.interp(np.geomspace(0.3, 0.7), k, np.log10(mode / gibbs))
    measures = {"log_map_over_gibbs": float(between.mean())}
    for name, power in (("map", mode), ("gibbs", gibbs)):
        measures[f"{name}_reach"] = reach(mock, {**fit, "power": power})
        measures[f"{name}_left"] = math.exp(np.interp(0.8, k, np.log(power / fit["realised"])))
    return measures


def matched(*fits: Record) -> dict[str, Array]:
    """The sources of these fits that have a true one nearby, in one list."""
    keys = ("position", "flux", "conditional_error", "true_flux", "offset")
    return {
        key: np.concatenate([fit[key][np.isfinite(fit["true_flux"])] for fit in fits])
        for key in keys
    }


def places(found: Record) -> dict[str, float]:
    offset, bright = found["offset"], found["true_flux"] > BRIGHT
    return {
        "located": _mean(offset < 0.1001),
        "faint_offset": _mean(offset[~bright]),
        "bright_offset": _mean(offset[bright]),
    }


def bias(found: Record) -> dict[str, float]:
    true, flux = found["true_flux"], found["flux"]
    faint, bright = true < 3 * true.min(initial=math.inf), true > BRIGHT
    return {
        "faint_bias": _mean(flux[faint]) / _mean(true[faint]) - 1,
        "bright_bias": _mean((flux / true)[bright]) - 1,
    }


def spread(found: Record) -> dict[str, float]:
    """The share beyond twice the shot noise, and the chance that Gaussian errors put as many."""
    beyond = np.abs(found["flux"] - found["true_flux"]) > 2 * np.sqrt(found["true_flux"])
    chance = bdtrc(int(beyond.sum()) - 1, beyond.size, _BEYOND_2_SIGMA)
    return {"beyond_shot": _mean(beyond), "shot_chance": float(chance)}


def error_bars(found: Record) -> dict[str, float]:
    true, flux, error = found["true_flux"], found["flux"], found["conditional_error"]
    pull, relative, bright = np.abs(flux - true) / error, error / flux, true > BRIGHT
    worst = float(pull.max(initial=0))
    return {
        "beyond": _mean(pull > 2),
        "worst_pull": worst,
        # MAP and Gibbs list mostly the same sources, with the same noise.
        "worst_chance": 1 - (1 - erfc(worst / math.sqrt(2))) ** np.unique(true).size,
        "faint_error": _mean(relative[~bright]),
        "bright_error": _mean(relative[bright]),
    }


def _per_arcmin(mock: Record, fit: Record) -> Array:
    """The bands' k in cycles per arcmin, with eq. 61 stretched to the paper's side."""
    return fit["k"] / (2 * np.pi) * mock["wavenumber_unit"] / _SIDE


def _mean(values: Array) -> float:
    return float(values.mean()) if values.size else math.nan
