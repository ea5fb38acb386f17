"""A study's tables: a row for each realisation, their summary, and the curves."""

import json
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from refield.io.records import Record
from refield.studies.scores import Row
from refield.studies.settings import METRICS, RESULT_COLUMNS
from refield.support.arrays import Array
from refield.support.errors import InputError
from refield.validation.curves import CURVE_KINDS, MEAN, CurveKind

#: The columns of the curves that follow the parameters.
CURVE_COLUMNS = ("quantity", "curve", "x", "value", "value_se")
_COSTS = ("iterations", "applications", "cpu_seconds")
_KEPT = ("mock_folder", "fit_file")
# The standard error of a median, over the median absolute deviation and root n.
_MEDIAN_ERROR = np.sqrt(np.pi / 2) / ndtri(0.75)
# An image may rightly have no source.
_MAY_BE_EMPTY = ("source_flux", "point_flux", "upper_limit")
_UNEQUAL = "Other estimators were scored on other elements."


class Tables:
    """All that follows from the rows of a study's points."""

    def __init__(self, rows: list[Row]) -> None:
        self._rows = sorted(rows, key=lambda row: (row["point"], row["realisation"]))
        #: The columns that tell the points apart, and those of the user's metrics.
        self.parameters = _keys(self._rows, "parameters")
        self.own = _keys(self._rows, "own")
        for name in {*self.own} & {*self.parameters}:
            raise InputError(f"A metric is called '{name}', as a parameter is. Rename it.")

    @classmethod
    def of(cls, batches: list[Record]) -> "Tables":
        """From the records of a workflow's jobs."""
        return cls([row for batch in batches for row in json.loads(batch["rows"])])

    @cached_property
    def everything(self) -> pd.DataFrame:
        """The results, with the name of each row's study and the number of its point."""
        kept = [name for name in _KEPT if any(name in row for row in self._rows)]
        columns = [*self.parameters, *RESULT_COLUMNS[:-1], *self.own, "note", *kept]
        flat = [row | row["parameters"] | row.get("own", {}) for row in self._rows]
        table = pd.DataFrame(flat, columns=["study", "point", *columns])
        unequal = [number for group in self._unequal for number in group]
        table.loc[unequal, "note"] = (table.loc[unequal, "note"] + " " + _UNEQUAL).str.strip()
        return table.astype(dict.fromkeys([*METRICS, *self.own], float))

    @property
    def results(self) -> pd.DataFrame:
        """A row for each point, realisation and quantity."""
        table = self.everything.drop(columns=["study", "point"])
        return table.astype(dict.fromkeys(("elements", "iterations", "applications"), "Int64"))

    @property
    def summary(self) -> pd.DataFrame:
        """A row for each point and quantity, with means over realisations and their errors.

        Metrics are averaged over the realisations that have them; costs over all.
        """
        table = self.everything
        runs = table.groupby(["point", "realisation"])
        points = table.drop_duplicates("point").set_index("point")[self.parameters]
        converged = runs["converged"].all().groupby("point")
        counts = pd.DataFrame({"realisations": converged.size(), "converged": converged.sum()})
        costs = _moments(runs[list(_COSTS)].first().reset_index(), ["point"], _COSTS)
        names = [name for name in (*METRICS, *self.own) if name not in _COSTS]
        metrics = _moments(table, ["point", "quantity"], names).reset_index()
        # A point at which nothing converged has no quantity, but still has a row.
        found = points.reset_index().merge(metrics, "left", "point").join(counts, on="point")
        found = found.join(costs, on="point")
        moments = [name + end for name in (*names, *_COSTS) for end in ("", "_se")]
        return found[[*self.parameters, "quantity", "realisations", "converged", *moments]]

    @property
    def curves(self) -> pd.DataFrame:
        """A row for each point, quantity, curve and bin."""
        return self.curves_by_study.drop(columns="study")

    @property
    def curves_by_study(self) -> pd.DataFrame:
        """The same, after the name of each row's study."""
        groups: dict[tuple[int, str, str], list[Row]] = defaultdict(list)
        for row in self._rows:
            for name in row.get("curves", {}):
                groups[row["point"], row["quantity"], name].append(row)
        lines = []
        for (_, quantity, name), rows in groups.items():
            statistic = CURVE_KINDS.get(name.removesuffix("_BB"), MEAN)
            x, values, errors = pooled([row["curves"][name] for row in rows], statistic)
            shared = rows[0]["parameters"] | {"quantity": quantity, "curve": name}
            shared["study"] = rows[0]["study"]
            bins = (each for each in zip(x, values, errors, strict=True) if np.isfinite(each[1]))
            lines += [shared | dict(zip(CURVE_COLUMNS[2:], each, strict=True)) for each in bins]
        return pd.DataFrame(lines, columns=["study", *self.parameters, *CURVE_COLUMNS])

    @property
    def units(self) -> dict[str, dict[str, Any]]:
        """Those of the parameters and of the quantities, and the coordinate of each curve."""
        found: dict[str, dict[str, set[Any]]] = defaultdict(lambda: defaultdict(set))
        for row in self._rows:
            for name in row["parameters"] if "units" in row else ():
                found["parameters"][name].add(row["units"].get(name, ""))
            if "quantity" in row:
                found["quantities"][row["quantity"]].add(row["unit"])
            for name, curve in row.get("curves", {}).items():
                found["curves"][f"{name} of {row['quantity']}"].add(tuple(curve["against"]))
        # Where mocks differ in a unit, none is stated.
        units: dict[str, dict[str, Any]] = {
            part: {name: min(x) for name, x in found[part].items() if len(x) == 1 and min(x)}
            for part in ("parameters", "quantities")
        }
        return units | {"curves": {name: _coordinate(x) for name, x in found["curves"].items()}}

    @property
    def warnings(self) -> list[str]:
        """What a reader of the tables must know, and might not see."""
        return list(dict.fromkeys([*self._unfair(), *self._unmeasured(), *self._failures()]))

    @cached_property
    def _unequal(self) -> list[list[int]]:
        """Groups of rows that score one quantity of one mock, but not on the same elements."""
        groups = defaultdict(list)
        for number, row in enumerate(self._rows):
            if "covered" in row:
                key = (row[key] for key in ("study", "mock_key", "realisation", "quantity"))
                groups[tuple(key)].append(number)
        return [x for x in groups.values() if len({self._rows[n]["covered"] for n in x}) > 1]

    def _unfair(self) -> Iterator[str]:
        examples = {self._rows[group[0]]["quantity"]: group for group in reversed(self._unequal)}
        for quantity, group in examples.items():
            rows = {self._rows[number]["covered"]: self._rows[number] for number in group}
            pair = list(rows.values())[:2]
            one, other = (row["parameters"] for row in pair)
            keys = [
                key for key in one if key != "estimator" and key in other and one[key] != other[key]
            ]
            counts = " and ".join(f"{row['elements']} for {_named(row, keys)}" for row in pair)
            yield (
                f"The rows of '{quantity}' cover different elements ({counts}), so their metrics "
                "do not compare. If an estimator leaves out masked pixels, set region: observed."
            )

    def _unmeasured(self) -> Iterator[str]:
        measured = {name for row in self._rows for name in row.get("curves", {})}
        if whole := dict.fromkeys(x["quantity"] for x in self._rows if x.get("beyond_region")):
            yield f"'region' applies only to maps, and so not to {', '.join(whole)}."
        for row in self._rows:
            if row.get("elements") == 0 and row["quantity"] not in _MAY_BE_EMPTY:
                estimator = row["parameters"]["estimator"]
                yield f"Some fits of {estimator} have no element of '{row['quantity']}' to score."
            for name, cause in row.get("skipped", {}).items():
                if name not in measured:
                    yield f"The curve {name} could not be measured. {cause}"

    def _failures(self) -> Iterator[str]:
        fits = {(row["point"], row["realisation"]) for row in self._rows}
        failed = {(x["point"], x["realisation"]): x for x in self._rows if not x["converged"]}
        if failed:
            row = next(iter(failed.values()))
            yield (
                f"{len(failed)} of {len(fits)} fits failed or did not converge. The first is "
                f"{row['parameters']['estimator']}, with the status {row['status']}. {row['note']}"
            ).rstrip()


def results(*, batches: list[Record]) -> pd.DataFrame:
    """The job that makes `Tables.results`."""
    return Tables.of(batches).results


def summary(*, batches: list[Record]) -> pd.DataFrame:
    """The job that makes `Tables.summary`."""
    return Tables.of(batches).summary


def curves(*, batches: list[Record]) -> pd.DataFrame:
    """The job that makes `Tables.curves`."""
    return Tables.of(batches).curves


def pooled(parts: list[dict[str, Any]], statistic: CurveKind) -> tuple[Array, Array, Array]:
    """x, the statistic of the sums over all realisations, and its error by the jackknife."""
    x, sums = _aligned(parts)
    total, present = sums.sum(axis=0), sums.any(axis=1)
    others = np.array([statistic(total - each) for each in sums])
    others = np.ma.masked_invalid(np.where(present, others, np.nan))
    count = others.count(axis=0)
    errors = np.ma.filled(np.ma.sqrt((count - 1) * others.var(axis=0)), np.nan)
    return x, statistic(total), np.where(count > 1, errors, np.nan)


def _aligned(parts: list[dict[str, Any]]) -> tuple[Array, Array]:
    """The bins that the realisations share, and their sums [realisation, sum, bin]."""
    places = [np.array(part["x"], float) for part in parts]
    if len({each.size for each in places}) == 1:
        # A box that is fitted to its galaxies, or a band's mean k, moves a little with the mock.
        middle, shift = np.mean(places, axis=0), np.ptp(places, axis=0)
        gaps = np.abs(np.diff(middle, prepend=np.inf, append=np.inf))
        if np.all(shift < np.minimum(gaps[1:], gaps[:-1]) / 2):
            x = np.where(shift == 0, places[0], middle)
            return x, np.nan_to_num([part["sums"] for part in parts])
    x = np.unique(np.concatenate(places))
    sums = np.zeros((len(parts), len(parts[0]["sums"]), x.size))
    for own, at, part in zip(sums, places, parts, strict=True):
        np.add.at(own.T, np.searchsorted(x, at), np.nan_to_num(part["sums"]).T)
    return x, sums


def _named(row: Row, keys: list[str]) -> str:
    values = row["parameters"]
    return " with ".join([values["estimator"], *(f"{key} {values[key]}" for key in keys)])


def _keys(rows: list[Row], part: str) -> list[str]:
    return list(dict.fromkeys(key for row in rows for key in row.get(part, ())))


def _coordinate(labels: set[tuple[str, str]]) -> list[str]:
    return list(min(labels)) if len(labels) == 1 else [min(labels)[0], ""]


def _moments(table: pd.DataFrame, by: list[str], names: Any) -> pd.DataFrame:
    groups = table.groupby(by, sort=False)
    centres, errors = groups[list(names)].mean(), groups[list(names)].sem()
    if "cpu_seconds" in names:
        # The first solve of a job also compiles and plans, which would dominate a mean.
        seconds = groups["cpu_seconds"]
        offsets = (table["cpu_seconds"] - seconds.transform("median")).abs()
        spread = offsets.groupby([table[key] for key in by], sort=False).median()
        centres["cpu_seconds"] = seconds.median()
        count = seconds.size()
        errors["cpu_seconds"] = (_MEDIAN_ERROR * spread / np.sqrt(count)).where(count > 1)
    return centres.join(errors.add_suffix("_se"))
