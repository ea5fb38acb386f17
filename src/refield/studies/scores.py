"""An estimate against its truth: our metrics and curves, and the user's."""

import copy
import hashlib
import inspect
import math
from collections.abc import Callable, Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np

from refield.methods.fit import Estimate, Fit
from refield.methods.theories import PARAMETERS
from refield.scenarios.scenario import Truth
from refield.spaces.bands import Bands
from refield.studies.points import Scoring
from refield.studies.settings import RESULT_COLUMNS
from refield.support.arrays import Array
from refield.support.errors import InputError, suggest
from refield.support.own_code import named_parameters
from refield.validation.curves import Comparison, Curve, Sums
from refield.validation.metrics import correlation, coverage, relative_error, rms_error

Row = dict[str, Any]
_SPEEDS = ("velocity", "bulk_flow")


def score(estimate: Estimate, truths: Truth, region: Array | None) -> Row:
    """The metrics of an estimate. A `region` selects the pixels of quantities that are maps."""
    quantity, value, truth = _paired(estimate, truths)
    return {"quantity": quantity} | _metrics(estimate, quantity, value, truth, _on(region, truth))


def pulls_of(estimate: Estimate, truths: Truth, region: Array | None) -> Array | None:
    """Those of the elements that `score` takes, if the estimate has errors."""
    if estimate.error is None:
        return None
    _, value, truth = _paired(estimate, truths)
    keep = _scored(value, truth, _on(region, truth))
    with np.errstate(divide="ignore", invalid="ignore"):
        return ((value - truth) / estimate.error)[keep]


def full_score(
    estimate: Estimate,
    fit: Fit,
    truths: Truth,
    region: Array | None,
    observation: Any,
    scoring: Scoring,
) -> Row:
    """`score`, with the study's curves and the user's metrics, and what the tables need to know."""
    quantity, value, truth = _paired(estimate, truths)
    within = _on(region, truth)
    row: Row = {"quantity": quantity} | _metrics(estimate, quantity, value, truth, within)
    row["unit"] = _unit(quantity, observation)
    if region is not None and within is None:
        row["beyond_region"] = True

    curves: dict[str, Sums] = {}
    skipped: dict[str, str] = {}
    bins = scoring.study.bins
    for ending, compared in _comparisons(
        estimate, fit, truths, value, truth, within, observation, bins
    ):
        for name in scoring.study.usual_curves:
            try:
                if compared.k is not None and name != "band_error":
                    raise InputError("It needs maps.")
                curves[name + ending] = compared.sums(name)
            except InputError as error:
                skipped[name] = str(error)
    row["own"] = {}
    for name, function in scoring.metrics.items():
        known = {"quantity": quantity, "error": estimate.error}
        returned = _call(function, value, truth, within, observation, known)
        for column, each in _columns(name, returned):
            if isinstance(each, Curve):
                known_here = np.isfinite(each.y)
                sums = np.array([known_here, np.where(known_here, each.y, 0.0)])
                curves[column] = Sums(each.x, sums, each.x_label)
            else:
                row["own"][column] = each
    row["curves"] = {
        name: {
            "x": x.x.tolist(),
            "sums": x.values.tolist(),
            "against": _against(x.x_label, observation),
        }
        for name, x in curves.items()
    }
    return row | {"skipped": skipped}


def _paired(estimate: Estimate, truths: Truth) -> tuple[str, Array, Array]:
    quantity = estimate.quantity or next(iter(truths))
    if quantity not in truths:
        raise InputError(f"This mock has no quantity '{quantity}'. {suggest(quantity, truths)}")
    known = truths[quantity]
    truth, value = known(estimate.at) if callable(known) else known, np.asarray(estimate.value)
    if value.shape != truth.shape:
        raise InputError(f"The {quantity} has the shape {truth.shape}, not {value.shape}.")
    return quantity, value, truth


def _on(region: Array | None, truth: Array) -> Array | None:
    """The region, if this truth is a map on its pixels."""
    fits = region is not None and truth.shape[-region.ndim :] == region.shape
    return region if fits else None


def _scored(value: Array, truth: Array, region: Array | None) -> Array:
    keep = np.isfinite(truth) & ~np.isnan(value)
    return keep if region is None else keep & region


def _metrics(
    estimate: Estimate, quantity: str, value: Array, truth: Array, region: Array | None
) -> Row:
    keep = _scored(value, truth, region)
    covered = hashlib.sha256(np.packbits(keep).tobytes() + str(keep.size).encode()).hexdigest()
    row: Row = {"elements": int(keep.sum()), "covered": covered[:12]}
    if not keep.any():
        return row
    value, truth = value[keep].astype(float), truth[keep]
    row |= {"bias": np.mean(value - truth), "rms_error": rms_error(value, truth)}
    if truth.any():
        row["relative_error"] = relative_error(value, truth)
    # Band amplitudes all have one true value, but for round-off.
    if np.ptp(truth) > 1e-9 * np.abs(truth).max():
        row["slope"] = np.cov(value, truth)[0, 1] / truth.var(ddof=1)
        row["correlation"] = correlation(value, truth) if np.ptp(value) else math.nan
    if quantity == "upper_limit":
        row["holds"] = np.mean(value >= truth)
    if estimate.error is not None:
        row |= _score_errors(value, np.broadcast_to(estimate.error, keep.shape)[keep], truth)
    return row


def _score_errors(value: Array, error: Array, truth: Array) -> dict[str, Any]:
    with np.errstate(divide="ignore", invalid="ignore"):
        pulls = (value - truth) / error
    return {
        "stated_error": np.sqrt(np.mean(error**2, dtype=float)),
        "pull_mean": np.mean(pulls),
        "pull_rms": np.sqrt(np.mean(pulls**2)),
        "coverage_68": coverage(value, error, truth),
        "coverage_95": coverage(value, error, truth, sigmas=2),
    }


def _comparisons(
    estimate: Estimate,
    fit: Fit,
    truths: Truth,
    value: Array,
    truth: Array,
    region: Array | None,
    observation: Any,
    bins: int,
) -> Iterator[tuple[str, Comparison]]:
    """What curves are measured on, with the ending of their names: maps, or band powers."""
    quantity = estimate.quantity or next(iter(truths))
    at = estimate.at[0] if isinstance(estimate.at, tuple) else None
    if isinstance(at, Bands):
        # Several spectra repeat the same k, in a row for each.
        k = np.atleast_2d(getattr(fit.result, "k", (at.low + at.high) / 2))[0]
        rows = zip(("", "_BB"), np.atleast_2d(value), np.atleast_2d(truth), strict=False)
        for ending, found, true in rows:
            yield ending, Comparison(found, true, observation, k=k)
    elif not callable(truths[quantity]):  # Other truths are those of chosen cells or sources.
        options: dict[str, Any] = {"error": estimate.error, "mask": region, "bins": bins}
        yield "", Comparison(value, truth, observation, density=quantity == "density", **options)


def _call(
    function: Callable[..., Any],
    value: Array,
    truth: Array,
    region: Array | None,
    observation: Any,
    known: Mapping[str, Any],
) -> Any:
    """A user's metric, on copies. It gets those of the `known` values that it asks for."""

    def own(values: Any) -> Any:
        values = np.array(np.broadcast_to(values, truth.shape), float)
        if region is None:
            return values
        # NumPy's sums pass over masked elements. Whatever does not will meet a NaN.
        outside = np.broadcast_to(~region, truth.shape).copy()
        return np.ma.array(np.where(outside, np.nan, values), mask=outside)

    wanted = {key: x for key, x in known.items() if key in named_parameters(function)}
    if wanted.get("error") is not None:
        wanted["error"] = own(wanted["error"])
    try:
        inspect.signature(function).bind(value, truth, observation, **wanted)
    except TypeError:  # It has no use for the observation.
        return function(own(value), own(truth), **wanted)
    return function(own(value), own(truth), copy.deepcopy(observation), **wanted)


def _columns(name: str, returned: Any) -> Iterator[tuple[str, float | Curve]]:
    several = isinstance(returned, Mapping)
    entries = {f"{name}_{key}": x for key, x in returned.items()} if several else {name: returned}
    for column, each in entries.items():
        if column in RESULT_COLUMNS:
            raise InputError(f"The metric '{name}' returns '{column}', which is taken. Rename it.")
        if isinstance(each, Curve):
            yield column, each
        elif isinstance(each, Real | np.bool_) or getattr(each, "shape", None) == ():
            yield column, math.nan if each is np.ma.masked else float(each)
        elif each is not None:
            raise InputError(
                f"The metric '{name}' must return a number, a dictionary of numbers or a "
                f"refield.Curve, not {type(each).__name__}."
            )


def _unit(quantity: str, observation: Any) -> str:
    if quantity in _SPEEDS:
        return "km/s"
    if quantity.startswith("map_"):
        return observation.unit_of(quantity.removeprefix("map_")) or ""
    return "" if quantity.startswith("band_") or quantity in PARAMETERS else observation.unit or ""


def _against(name: str, observation: Any) -> tuple[str, str]:
    """The name of a curve's coordinate, and its unit."""
    geometry = observation.geometry
    if geometry.angular:
        return name, "rad" if name == "radius" else ""
    in_mpc = hasattr(observation, "growth_rate") or "Mpc/h" in geometry.units
    return name, {"radius": "Mpc/h", "k": "h/Mpc"}.get(name, "") if in_mpc else ""
