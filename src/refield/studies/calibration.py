"""Whether stated errors are right: bias, pulls and coverage, each with its sampling error."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import erf, ndtr, ndtri, stdtrit

from refield.io.records import Record
from refield.studies.batches import run_batch
from refield.studies.scores import Row
from refield.studies.settings import Criteria, Study
from refield.studies.tables import Tables
from refield.support.arrays import Array
from refield.validation.pulls import SIGMAS, SKEWED, STATISTICS, allowed

# Realisations that did not converge may be just those whose errors are wrong.
_LEAST_CONVERGED = 0.9
# The confidence level of upper limits.
_LIMIT = 0.95


@dataclass(frozen=True)
class Measured:
    """A mean over realisations, and its standard error."""

    value: float
    error: float


def run_cases(
    *,
    studies: dict[str, Study],
    least: dict[str, int],
    criteria: Criteria,
    batch: int,
    batches: int,
    seed: int,
    store: Path,
) -> Record:
    """A batch of the calibration. Each case has its `least` realisations, and more until plain."""
    stops = {
        name: partial(is_plain, least=count, criteria=criteria)
        for name, count in least.items()
        if count < (studies[name].realisations or 0)
    }
    return run_batch(
        studies=studies, batch=batch, batches=batches, seed=seed, store=store, stops=stops
    )


def is_plain(rows: list[Row], *, least: int, criteria: Criteria) -> bool:
    """Whether each quantity of a point fails or passes so clearly that it needs no more mocks.

    Asking after every mock gives chance many tries, so both verdicts are held to one sigma more
    than at the end. ``docs/calibration.md`` gives the chance that this stops on a wrong one.
    """
    if len({row["realisation"] for row in rows}) < least:
        return False
    to_pass = criteria.model_copy(update={"pass_sigmas": criteria.pass_sigmas - 1})
    to_fail = to_pass.model_copy(update={"fail_sigmas": criteria.fail_sigmas + 1})
    point = pd.DataFrame(rows)
    both = zip(judge_point(point, to_pass), judge_point(point, to_fail), strict=True)
    return all(one["verdict"] == "pass" or other["verdict"] == "fail" for one, other in both)


def verdicts(*, batches: list[Record], controls: list[str], criteria: Criteria) -> pd.DataFrame:
    """The job that makes `judged`."""
    return judged(Tables.of(batches), controls, criteria)


def judged(tables: Tables, controls: list[str], criteria: Criteria) -> pd.DataFrame:
    """A row for each case, point and quantity that has errors."""
    table, parameters = tables.everything, tables.parameters
    rows = []
    for name, case in table.groupby("study", sort=False):
        varied = [key for key in parameters if case[key].nunique(dropna=False) > 1]
        varied = _distinguishing(case, varied)
        for _, point in case.groupby("point"):
            first = point.iloc[0]
            details = [_detail(key, first[key]) for key in varied if pd.notna(first[key])]
            label = {"case": ", ".join([name, *details])}
            for row in judge_point(point, criteria):
                own = point.loc[point["quantity"] == row["quantity"], tables.own]
                for key, column in own.items():
                    row |= {key: column.mean(), f"{key}_se": column.sem()}
                rows.append(label | row | {"control": name in controls})
    verdict = pd.DataFrame(rows).sort_values("control", kind="stable", ignore_index=True)
    verdict["control"] = verdict["control"].map({True: "must fail", False: ""})
    last = ["verdict", "failed", "control"]
    return verdict[[*verdict.columns.drop(last), *last]]


def curves(*, batches: list[Record]) -> pd.DataFrame:
    """The job that lists the curves of all cases."""
    return Tables.of(batches).curves_by_study.rename(columns={"study": "case"})


def judge_point(point: pd.DataFrame, criteria: Criteria) -> Iterator[dict[str, Any]]:
    """A row for each quantity of one point that has errors."""
    runs = point.groupby("realisation")["converged"].all()
    stated = point.filter(["stated_error", "holds"]).notna().any(axis=1)
    scored = list(point[stated].groupby("quantity", sort=False)) if stated.any() else []
    for quantity, part in scored or [("", point.iloc[:0])]:
        row = {"quantity": quantity, "realisations": len(runs), "converged": int(runs.sum())}
        row |= judge(part, criteria, skewed=quantity in SKEWED)
        if row["verdict"] == "pass" and runs.mean() < _LEAST_CONVERGED:
            row["verdict"] = "inconclusive"
        yield row


def judge(rows: pd.DataFrame, criteria: Criteria, *, skewed: bool = False) -> dict[str, Any]:
    """The statistics of one quantity, from a row for each realisation, and the verdict.

    What counts is how far a statistic lies outside its `allowed` range, in sampling errors. The
    thresholds are widened by Student's t for the number of realisations.
    """
    if rows.empty:
        return {"verdict": "fail", "failed": "no errors to test"}
    if len(rows) == 1:  # One realisation has no scatter.
        return {"verdict": "inconclusive", "failed": ""}
    to_pass, to_fail = stdtrit(len(rows) - 1, ndtr([criteria.pass_sigmas, criteria.fail_sigmas]))
    if "holds" in rows and rows["holds"].notna().all():
        return _judge_limits(rows, criteria, to_pass, to_fail)
    measured = _statistics(rows)
    result: dict[str, Any] = {}
    excess = {}
    for name, each in measured.items():
        result |= {name: each.value, f"{name}_se": each.error}
        if name in STATISTICS and not (skewed and name in SIGMAS):
            low, _, high = allowed(name, criteria.error_margin, criteria.bias_margin)
            excess[name] = max(low - each.value, each.value - high) / each.error
            if name == "pull_rms" and each.value > high:
                # One wild pull inflates the error as much as the rms, and must not hide by that.
                excess[name] = np.log(each.value / high) * each.value / each.error
    failed = [name for name, each in excess.items() if not each <= to_fail]  # NaN fails too.
    sure = (
        max(excess.values()) <= to_pass
        and to_fail * measured["pull_rms"].error <= criteria.resolution
    )
    verdict = "fail" if failed else "pass" if sure else "inconclusive"
    return result | {"verdict": verdict, "failed": ", ".join(failed)}


def _judge_limits(
    rows: pd.DataFrame, criteria: Criteria, to_pass: float, to_fail: float
) -> dict[str, Any]:
    """The share of upper limits that hold. Those on faint sources rightly hold more often."""
    share = np.average(rows["holds"], weights=rows["elements"])
    error = np.sqrt(_LIMIT * (1 - _LIMIT) / rows["elements"].sum())
    lack = (ndtr(ndtri(_LIMIT) / (1 + criteria.error_margin)) - share) / error
    sure = lack <= to_pass and to_fail * error <= 2 * (1 - _LIMIT)
    verdict = "fail" if lack > to_fail else "pass" if sure else "inconclusive"
    failed = "coverage_95" if verdict == "fail" else ""
    return {"coverage_95": share, "coverage_95_se": error, "verdict": verdict, "failed": failed}


def _statistics(rows: pd.DataFrame) -> dict[str, Measured]:
    weights = rows["elements"].to_numpy(float)

    def mean(values: Array, variance: float) -> Measured:
        """Elements are correlated, so the error comes from the scatter between realisations.

        A few of those may agree by chance, so it is at least that of independent elements.
        """
        values, count = np.asarray(values, float), len(weights)
        centre = np.average(values, weights=weights)
        scatter = np.sum((weights * (values - centre)) ** 2) * count / (count - 1)
        return Measured(centre, np.sqrt(max(scatter, variance * weights.sum())) / weights.sum())

    stated = np.sqrt(np.average(rows["stated_error"] ** 2, weights=weights))
    squares = mean(rows["pull_rms"] ** 2, 0)
    rms = np.sqrt(squares.value)
    statistics = {
        "bias": mean(rows["bias"] / stated, 1),
        "pull_mean": mean(rows["pull_mean"], 1),
        "pull_rms": Measured(rms, max(squares.error / 2 / rms, 1 / np.sqrt(2 * weights.sum()))),
    }
    for name, sigmas in SIGMAS.items():
        share = erf(sigmas / np.sqrt(2))
        statistics[name] = mean(rows[name], share * (1 - share))
    return statistics


def _distinguishing(case: pd.DataFrame, parameters: list[str]) -> list[str]:
    """The first few parameters, which are enough to tell a case's points apart."""
    points = case.drop_duplicates("point")
    for count in range(1, len(parameters)):
        if not points.duplicated(parameters[:count]).any():
            return parameters[:count]
    return parameters


def _detail(key: str, value: Any) -> str:
    if isinstance(value, str):
        return value
    return f"{key} {value:g}" if isinstance(value, float) else f"{key} {value}"
