"""The rows of a sweep that a figure or a table shows, and the words that it calls them by."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from refield.plots.parameters import SYMBOLS
from refield.plots.style import as_text, bracketed
from refield.support.errors import InputError, suggest
from refield.support.own_code import is_own, split_path

METRIC_NAMES = {
    "bias": "mean of estimate $-$ truth",
    "rms_error": "rms error",
    "relative_error": "relative error",
    "correlation": "correlation with truth",
    "slope": "slope against truth",
    "stated_error": "rms stated error",
    "pull_mean": "mean pull",
    "pull_rms": "rms pull",
    "coverage_68": r"share within $1\sigma$",
    "coverage_95": r"share within $2\sigma$",
    "holds": "share of limits that hold",
    "applications": "operator applications",
    "cpu_seconds": "CPU time [s]",
    "r_k": "$r({k})$",
    "transfer_k": "transfer function $T({k})$",
    "power_ratio_k": "power / true power",
    "r_radius": "correlation with truth",
    "error_radius": "rms error",
    "pull_radius": "rms pull",
    "error_density": "rms error",
    "band_error": "rms error of the amplitude",
    "band_error_BB": "rms error of the BB amplitude",
}
_COORDINATES = {"k": "$k$", "l": r"$\ell$", "true 1 + delta": r"true $1 + \delta$"}
# These have the unit of the estimate.
_DIMENSIONAL = ("bias", "rms_error", "stated_error", "error_radius", "error_density")


@dataclass(frozen=True)
class Shown:
    """A sweep, as `refield.sweep` returns it, and the user's own `labels` for names and values."""

    sweep: Any
    labels: Mapping[Any, str] | None = None

    def __post_init__(self) -> None:
        if not all(hasattr(self.sweep, name) for name in ("summary", "parameters", "units")):
            raise InputError(
                f"This needs a sweep, not a {type(self.sweep).__name__}. Run one with "
                "refield.sweep, or open a finished one with refield.read_sweep."
            )

    def rows(self, table: pd.DataFrame, where: Mapping[str, Any] | None) -> pd.DataFrame:
        """Those with these values. A row that lacks a parameter is not ruled out by it."""
        for name, wanted in (where or {}).items():
            column = table[self.parameter(name)]
            kept = column.isna()
            for value in np.atleast_1d(np.array(wanted, object)):
                if not (found := matching(column, value)).any():
                    values = ", ".join(map(str, column.dropna().unique()))
                    raise InputError(f"No point has {name} = {value}. Its values are {values}.")
                kept |= found
            table = table[kept]
        return table

    def parameter(self, name: str) -> str:
        """The name, if it is that of a parameter."""
        if name not in (known := self.sweep.parameters):
            raise InputError(f"The sweep has no parameter '{name}'. {suggest(str(name), known)}")
        return name

    def metric(self, name: str) -> str:
        """The name, if it is that of a metric."""
        columns = self.sweep.summary.columns
        if name not in (known := [each for each in columns if f"{each}_se" in columns]):
            raise InputError(f"The sweep has no metric '{name}'. {suggest(str(name), known)}")
        return name

    def quantities(self, table: pd.DataFrame, wanted: str | Sequence[str] | None) -> list[str]:
        """Those that are wanted; by default the first."""
        known = list(table["quantity"].dropna().unique())
        for name in (names := as_list(wanted)):
            if name not in known:
                raise InputError(f"These points have no quantity '{name}'. {suggest(name, known)}")
        return names or known[:1] or [""]

    def name(self, column: str, quantity: str = "") -> str:
        """A parameter, a metric or a curve as the label of an axis, with its unit."""
        if self.labels and column in self.labels:
            return self.labels[column]
        units = self.sweep.units
        if column in self.sweep.parameters:
            return _words(column) + bracketed(units["parameters"].get(column))
        if column == "stated_error" and quantity in SYMBOLS:
            return rf"$\sigma({SYMBOLS[quantity]})$"
        against = units["curves"].get(f"{column} of {quantity}", "k")[0]
        name = METRIC_NAMES.get(column, _words(column)).replace(
            "{k}", r"\ell" if against == "l" else "k"
        )
        return name + bracketed(units["quantities"].get(quantity) if column in _DIMENSIONAL else "")

    def coordinate(self, curve: str, quantity: str) -> str:
        """The label of a curve's x axis."""
        name, unit = self.sweep.units["curves"].get(f"{curve} of {quantity}", ("x", ""))
        return (self.labels or {}).get(name) or _COORDINATES.get(name, name) + bracketed(unit)

    def value(self, column: str, value: Any) -> str:
        """A parameter's value alone."""
        if isinstance(value, str):
            if self.labels and value in self.labels:
                return self.labels[value]
            own = column in ("mock", "estimator", "solver") and is_own(value)
            return _words(split_path(value)[1]) if own else as_text(value)
        return f"{value:.6g}" if isinstance(value, float) else str(value)

    def setting(self, values: Mapping[str, Any]) -> str:
        """Parameters with their values and units, for a legend or a title."""
        parts = []
        for column, value in values.items():
            if pd.isna(value):
                continue
            name, _, unit = self.name(column).partition(" [")
            text = f"{name} = {self.value(column, value)} {unit.removesuffix(']')}".rstrip()
            bare = column in ("mock", "estimator", "solver")
            parts.append(self.value(column, value) if bare else text)
        return ", ".join(parts)

    def others(
        self, table: pd.DataFrame, used: Iterable[str | None], along: str | None = None
    ) -> list[str]:
        """The further parameters that it takes to tell these rows apart.

        One that only advances in step with the parameter `along` is not among them.
        """
        keys, found = [each for each in used if each and each != along], []
        first = [name for name in ("estimator", "mock") if name in self.sweep.parameters]
        for name in dict.fromkeys([*first, *self.sweep.parameters]):
            if name == along or name in keys or _count(table, [*keys, name]) == _count(table, keys):
                continue
            if along and name not in first:
                counts = {_count(table, [*keys, *x]) for x in ([name], [along], [name, along])}
                if len(counts) == 1:
                    continue
            keys.append(name)
            found.append(name)
        return found


def matching(column: pd.Series, value: Any) -> pd.Series:
    """Where a parameter has this value, whatever type a CSV file gave it back as."""
    if pd.isna(value):
        return column.isna()
    if isinstance(value, int | float | np.number) and not isinstance(value, bool):
        numbers = pd.to_numeric(column, errors="coerce").astype(float)
        return (numbers - value).abs() <= 1e-12 * abs(float(value))
    return column.astype(str) == str(value)


def levels(table: pd.DataFrame, name: str) -> list[Any]:
    """A parameter's values: numbers in rising order, and others in the sweep's."""
    values = list(table[name].dropna().unique())
    return sorted(values) if is_numeric(table[name]) else values


def is_numeric(column: pd.Series) -> bool:
    """Whether a parameter can lie along a true axis."""
    return pd.api.types.is_numeric_dtype(column) and column.dtype != bool


def as_list(names: str | Sequence[str] | None) -> list[str]:
    """No name, one, or several."""
    return [names] if isinstance(names, str) else list(names or ())


def _count(table: pd.DataFrame, keys: list[str]) -> int:
    return len(table[keys].drop_duplicates()) if keys else 1


def _words(name: str) -> str:
    return as_text(name).replace("_", " ")
