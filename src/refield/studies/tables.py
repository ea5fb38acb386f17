"""A sweep's tables: a row for each realisation, and their summary."""

import json

import numpy as np
import pandas as pd
from scipy.special import ndtri

from refield.io.records import Record
from refield.studies.settings import METRICS, RESULT_COLUMNS

_COSTS = ("iterations", "applications", "cpu_seconds")
# The standard error of a median, over the median absolute deviation and root n.
_MEDIAN_ERROR = np.sqrt(np.pi / 2) / ndtri(0.75)


def gather(batches: list[Record]) -> tuple[pd.DataFrame, list[str]]:
    """The rows of all batches in the order of their points, and the columns that are parameters."""
    rows = [row for batch in batches for row in json.loads(batch["rows"])]
    rows.sort(key=lambda row: (row["point"], row["realisation"]))
    parameters = list(dict.fromkeys(key for row in rows for key in row["parameters"]))
    columns = ["study", "point", *parameters, *RESULT_COLUMNS]
    table = pd.DataFrame([row | row["parameters"] for row in rows], columns=columns)
    return table.astype(dict.fromkeys(METRICS, float)), parameters


def results(*, batches: list[Record]) -> pd.DataFrame:
    """A row for each point, realisation and quantity."""
    table = gather(batches)[0].drop(columns=["study", "point"])
    return table.astype(dict.fromkeys(("elements", "iterations", "applications"), "Int64"))


def summary(*, batches: list[Record]) -> pd.DataFrame:
    """A row for each point and quantity, with means over realisations and their standard errors."""
    return summarise(*gather(batches))


def summarise(table: pd.DataFrame, parameters: list[str]) -> pd.DataFrame:
    """Metrics are averaged over the realisations that have them; costs over all."""
    rows = []
    for _, point in table.groupby("point"):
        runs = point.groupby("realisation")
        shared = point[parameters].iloc[0].to_dict()
        counts = {"realisations": len(runs), "converged": int(runs["converged"].all().sum())}
        costs = _moments(point.drop_duplicates("realisation")[list(_COSTS)])
        for quantity, part in list(point.groupby("quantity", sort=False)) or [(None, point)]:
            metrics = _moments(part[[name for name in METRICS if name not in _COSTS]])
            rows.append(shared | {"quantity": quantity} | counts | metrics | costs)
    return pd.DataFrame(rows)


def _moments(columns: pd.DataFrame) -> dict[str, float]:
    moments: dict[str, float] = {}
    for name, column in columns.items():
        centre, error = column.mean(), column.sem()
        if name == "cpu_seconds":
            # The first solve of a job also compiles and plans, which would dominate a mean.
            centre = column.median()
            spread = (column - centre).abs().median() if len(column) > 1 else np.nan
            error = _MEDIAN_ERROR * spread / np.sqrt(len(column))
        moments |= {name: centre, f"{name}_se": error}
    return moments
