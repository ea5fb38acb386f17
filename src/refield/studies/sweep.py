"""A finished sweep: its tables, any of its points again, and its folder.

What needs Matplotlib is imported where it is used, since running a sweep does not.
"""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import yaml

from refield.io.records import Record
from refield.io.results import read_result
from refield.io.sources import FileName
from refield.io.typeset_tables import write_csv
from refield.methods.fit import Fit
from refield.studies.axes import axis_of
from refield.studies.batches import planned_again
from refield.studies.measure import fit_of, simulate
from refield.studies.points import Point
from refield.studies.scores import score
from refield.studies.settings import METRICS, RESULT_COLUMNS, Study
from refield.studies.tables import CURVE_COLUMNS, Tables
from refield.support.errors import InputError, warn
from refield.support.files import write_text
from refield.support.objects import PublicObject
from refield.support.settings import validated
from refield.support.version import __version__

#: The version of ``sweep.yaml``, and of the tables beside it.
FORMAT = 1
_RECORD = "sweep.yaml"
_LOST = "a Python object of the type"
# A fit that is made again may differ by round-off, which a solver can raise to its tolerance.
_SAME_ERROR = 0.01


class Redrawn(NamedTuple):
    """One realisation of one point."""

    observation: Any
    truth: dict[str, Any]
    fit: Fit

    def __repr__(self) -> str:
        kind = type(self.observation).__name__
        return f"<Point: {kind}, the truth of {', '.join(self.truth)}, and {self.fit!r}>"


@dataclass(frozen=True, repr=False, eq=False)
class Sweep(PublicObject):
    """The result of `refield.sweep` or `refield.read_sweep`.

    Attributes
    ----------
    results : DataFrame
        A row for each point, realisation and quantity.
    summary : DataFrame
        A row for each point and quantity: the means over the realisations, and their
        standard errors.
    curves : DataFrame
        A row for each point, quantity, curve and bin, with ``x``, ``value`` and ``value_se``.
    parameters : list of str
        The columns that tell the points apart.
    warnings : list of str
        What a reader of the tables must know, such as that some fits failed.

    Examples
    --------
    >>> import refield as rf
    >>> mock = {"name": "gaussian", "grid": 16, "noise": [0.5, 1]}
    >>> done = rf.sweep(mock=mock, estimators="wiener", realisations=3)
    >>> done
    <Sweep of 2 points and 6 fits, against noise>
    >>> observation, truth, fit = done.point(done.results["correlation"].idxmin())
    >>> observation.noise
    1.0
    """

    results: pd.DataFrame
    summary: pd.DataFrame
    curves: pd.DataFrame
    parameters: list[str]
    units: dict[str, dict[str, Any]]
    warnings: list[str] = field(default_factory=list)
    #: The keys of its `Study` and its seed, if they are known; and where its files lie.
    block: dict[str, Any] | None = None
    seed: int | None = None
    folder: Path | None = None

    @classmethod
    def of(cls, tables: Tables, **more: Any) -> Self:
        """From the rows of its points."""
        found = tables.results, tables.summary, tables.curves, tables.parameters, tables.units
        return cls(*found, tables.warnings, **more)

    def __repr__(self) -> str:
        points = len(self.summary[self.parameters].drop_duplicates())
        fits = len(self.results[[*self.parameters, "realisation"]].drop_duplicates())
        varied = [x for x in self.parameters if self.summary[x].nunique(dropna=False) > 1]
        against = f", against {', '.join(varied)}" if varied else ""
        size = f"{points} points and {fits} fits" if points > 1 else "one point"
        return f"<{type(self).__name__} of {size}{against}>"

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_points"}

    @property
    def own_metrics(self) -> list[str]:
        """The columns of the user's metrics."""
        errors = [name for name in self.summary if f"{name}_se" in self.summary]
        return [name for name in errors if name not in METRICS]

    def point(self, row: Any) -> Redrawn:
        """The observation, the truth and the fit behind one row.

        The mock is drawn again from its seed. The fit is read from its file if the sweep kept
        its fits, and then lacks `estimates` and `result`. Otherwise it is made again.

        Parameters
        ----------
        row : int, row or dict
            The label of a row of `results`; or a row of any of the tables; or enough
            parameters to tell the point. Without a ``realisation``, it is the first.

        Returns
        -------
        observation : Observation
            What the estimator was given, with the assumptions of that point.
        truth : dict of arrays
            The true maps, by quantity.
        fit : Fit
            What the estimator made of it.
        """
        stored = self._stored(row)
        first = stored.iloc[0]
        point = self._point_of(first)
        assert self.seed is not None
        drawn = simulate(point, self.seed, int(first["realisation"]))
        observation, truths = drawn.observation(point)[0], drawn.mock.truth
        truth = {name: values for name, values in truths.items() if not callable(values)}
        name = first.get("fit_file")
        if self.folder and isinstance(name, str) and (path := self.folder / name).is_file():
            return Redrawn(observation, truth, _kept_fit(path, observation))
        fit, region = fit_of(point, drawn), drawn.region(point.scoring.study.region)
        for estimate in (x for x in fit.estimates if x.quantity in (None, *truths)):
            now = score(estimate, truths, region)
            was = stored.loc[stored["quantity"] == now["quantity"], "rms_error"].dropna()
            if not np.allclose(was, now.get("rms_error", np.nan), rtol=_SAME_ERROR, atol=0):
                warn(
                    f"This fit's rms error of the {now['quantity']} is not the table's. Code or "
                    "files have changed since the sweep, or draw random numbers without rng."
                )
                break
        return Redrawn(observation, truth, fit)

    def to_latex(
        self,
        metrics: str | Sequence[str] | None = None,
        *,
        column: str | None = None,
        quantity: str | None = None,
        where: Mapping[str, Any] | None = None,
        labels: Mapping[Any, str] | None = None,
    ) -> str:
        """The summary as a ``tabular`` for booktabs, with each value rounded to its error.

        A dagger marks a point at which some realisation did not converge.

        Parameters
        ----------
        metrics : str or sequence of str
            By default the relative error, the correlation, the rms pull, and your own.
        column : str
            A parameter whose values each get a column, such as ``estimator``.
        quantity : str
            What was estimated; by default the sweep's first.
        where : dict
            Show only the points with these values, as in ``{"depth": 50}``.
        labels : dict
            Your own words for the names of parameters, metrics and estimators.

        Returns
        -------
        str
            The table.
        """
        from refield.plots.sweep_rows import Shown, as_list
        from refield.studies.latex import summary_table

        usual = ("relative_error", "correlation", "pull_rms", *self.own_metrics)
        names = as_list(metrics) or [x for x in usual if self.summary[x].notna().any()]
        names = names or ["cpu_seconds"]  # Even fits that fail have a cost.
        return summary_table(Shown(self, labels), names, column, quantity, where)

    def write(self, folder: FileName) -> None:
        """Write the workflow's tables, which `refield.read_sweep` opens.

        Parameters
        ----------
        folder : str or path
            The folder, which is created if need be. Files of the same names are replaced.
        """
        path = Path(folder).expanduser()
        (path / "tables").mkdir(parents=True, exist_ok=True)
        for name in ("results", "summary", "curves"):
            write_csv(getattr(self, name), path / "tables" / f"{name}.csv")
        self._write_record(path / _RECORD, path / "tables/summary.tex")

    def _write_record(self, record: Path, latex: Path) -> None:
        content = {"format": FORMAT, "refield": __version__, "seed": self.seed}
        more = {"sweep": _storable(self.block), "units": self.units, "warnings": self.warnings}
        write_text(latex, self.to_latex())
        write_text(record, yaml.safe_dump(content | more, sort_keys=False))

    @cached_property
    def _points(self) -> list[Point]:
        if self.block is None:
            raise InputError(
                f"This sweep has no {_RECORD}, so its points cannot be drawn again. Run its "
                "config once more."
            )
        # A fit needs no metrics, curves or their files.
        block: dict[str, Any] = self.block | {"metrics": [], "curves": [], "files": []}
        if lost := re.search(rf"{_LOST} (\w+)", str(block)):
            raise InputError(
                f"The sweep was given a {lost[1]} in Python, which its folder could not hold. To "
                "have its points again, name files and module:function, or pickle the sweep."
            )
        return planned_again({"": validated(Study, block, "The sweep")})[""]

    def _stored(self, row: Any) -> pd.DataFrame:
        """The rows of the results for one realisation of one point."""
        from refield.plots.sweep_rows import Shown, matching

        table = self.results
        if isinstance(row, pd.DataFrame) and len(row) == 1:
            row = row.iloc[0]
        if isinstance(row, int | np.integer) and row in table.index:
            row = table.loc[row]
        if not isinstance(row, pd.Series | Mapping):
            raise InputError(f"Give one row, or its label from 0 to {len(table) - 1}.")
        wanted = {"realisation": 0} | dict(row)
        for key in wanted.keys() - {*table.columns, *self.summary.columns, *CURVE_COLUMNS}:
            Shown(self).parameter(key)
        for key in wanted.keys() & {*self.parameters, "realisation"}:
            table = table[matching(table[key], wanted[key])]
        if (count := len(table[self.parameters].drop_duplicates())) != 1:
            open_ = [x for x in self.parameters if table[x].nunique(dropna=False) > 1]
            raise InputError(
                f"{count} points fit this row. Give {', '.join(open_)} too."
                if count
                else "No point fits this row."
            )
        return table

    def _point_of(self, row: pd.Series) -> Point:
        from refield.plots.sweep_rows import matching

        table = pd.DataFrame([each.columns for each in self._points], columns=self.parameters)
        for key in self.parameters:
            found = matching(table[key], row[key])
            # A function that the table calls by its name was stored as module:name.
            table = table[
                found if found.any() else table[key].astype(str).str.endswith(f":{row[key]}")
            ]
        if table.empty:
            raise InputError("The sweep's settings no longer lead to this point.")
        return self._points[table.index[0]]


def read_sweep(folder: FileName) -> Sweep:
    """Open a finished sweep, of the workflow or of `sweep`.

    Parameters
    ----------
    folder : str or path
        Its folder, such as ``results/sweeps/noise``.

    Returns
    -------
    Sweep
        Its tables. ``point(row)`` needs the modules and files that the sweep named.

    Examples
    --------
    >>> import refield as rf
    >>> mock = {"name": "gaussian", "grid": 16}
    >>> _ = rf.sweep(mock=mock, estimators="wiener", realisations=2, folder="done")
    >>> len(rf.read_sweep("done").results)
    2
    """
    path = Path(folder).expanduser().absolute()
    results, summary = (_read_table(path / "tables" / f"{x}.csv") for x in ("results", "summary"))
    if not {*RESULT_COLUMNS[:3]} <= {*results.columns}:
        raise InputError(f"{path / 'tables/results.csv'}: these are not the results of a sweep.")
    parameters = list(results.columns[: results.columns.get_loc("realisation")])
    results["note"] = results["note"].astype(object).fillna("").astype(str)
    results = results.astype(dict.fromkeys(("elements", "iterations", "applications"), "Int64"))
    curves = pd.DataFrame(columns=[*parameters, *CURVE_COLUMNS])
    units: dict[str, Any] = {"parameters": {}, "quantities": {}, "curves": {}}
    if not (path / _RECORD).is_file():  # The first releases wrote only the two tables.
        return Sweep(results, summary, curves, parameters, units, folder=path)
    record = _read_record(path / _RECORD)
    for message in record["warnings"]:
        warn(message)
    curves = _read_table(path / "tables/curves.csv")
    found = results, summary, curves, parameters, record["units"], record["warnings"]
    return Sweep(*found, record["sweep"], record["seed"], path)


def write_record(
    *, batches: list[Record], block: dict[str, Any], seed: int, outputs: list[str]
) -> None:
    """The job that writes a sweep's settings, units and warnings, and its LaTeX table."""
    Sweep.of(Tables.of(batches), block=block, seed=seed)._write_record(*map(Path, outputs))


def _read_table(path: Path) -> pd.DataFrame:
    if not path.is_file():
        raise InputError(
            f"{path}: no such file. Name the folder of a finished sweep, as in "
            "results/sweeps/<name>."
        )
    try:
        # Only a blank is missing: a parameter may have the value "none" or "NA".
        return pd.read_csv(path, keep_default_na=False, na_values=[""])
    except ValueError as error:
        raise InputError(f"{path}: it cannot be read as CSV. {error}") from None


def _read_record(path: Path) -> dict[str, Any]:
    try:
        record = yaml.safe_load(path.read_bytes())
    except yaml.YAMLError as error:
        raise InputError(f"{path}: not valid YAML. {error}") from None
    if not isinstance(record, dict) or not isinstance(record.get("format"), int):
        raise InputError(f"{path}: this is not the record of a sweep.")
    if record["format"] > FORMAT:
        raise InputError(f"{path} is of format {record['format']}. Upgrade refield to open it.")
    if lacking := {"seed", "sweep", "units", "warnings"} - record.keys():
        raise InputError(f"{path}: it lacks '{min(lacking)}'. Run the sweep once more.")
    return record


def _kept_fit(path: Path, observation: Any) -> Fit:
    stored = read_result(path)
    found = dict(stored.tables)
    for side in sorted(path.parent.glob(f"{path.stem}_*.ecsv")):  # Band powers have several files.
        found[side.stem.removeprefix(f"{path.stem}_").upper()] = read_result(side).tables["TABLE"]
    tables = {
        name: {key: np.asarray(table[key]) for key in table.colnames}
        for name, table in found.items()
    }
    return Fit(
        [],
        dict(stored.maps),
        tables,
        dict(stored.header),
        dict(stored.units),
        observation=observation,
    )


def _storable(value: Any) -> Any:
    """A study's block for YAML. A function is named by its path, and so can be found again."""
    if isinstance(value, Mapping):
        # An array that is one value, such as a mask, would come back as an axis.
        arrays = (key for key, x in value.items() if isinstance(x, np.ndarray) and x.ndim)
        lost = {key for key in arrays if axis_of(key, value[key]) is None}
        return {k: f"{_LOST} ndarray" if k in lost else _storable(x) for k, x in value.items()}
    if hasattr(value, "unit") and np.ndim(value) == 0:
        return str(value)
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, list | tuple | range | np.ndarray):
        items = [_storable(each) for each in value]
        return [items] if isinstance(value, tuple) else items  # A tuple is one value.
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if "<" not in getattr(value, "__qualname__", "<"):  # A lambda or a local function has no path.
        return f"{value.__module__}:{value.__qualname__}"
    return (
        value if isinstance(value, str | int | float | None) else f"{_LOST} {type(value).__name__}"
    )
