"""What a plot may be given: a `Fit`, a stored file, what an estimator returned, or an array."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from refield.io.geometry import Geometry
from refield.io.results import Result, read_result
from refield.methods.fit import Fit
from refield.support.arrays import Array
from refield.support.errors import InputError
from refield.support.files import is_file_name

#: What the estimators on plain arrays call their maps.
_ESTIMATES = ("delta", "kappa_e", "diffuse", "map", "mean")


def as_result(subject: Any) -> Result:
    """Anything that holds results, in the form of a stored file."""
    if is_file_name(subject):
        return read_result(subject)
    if isinstance(subject, Result):
        return subject
    if isinstance(subject, Fit):
        geometry = subject.observation.geometry
        return Result(subject.maps, subject.tables, subject.header, geometry, subject.units)
    if hasattr(subject, "amplitude_error"):
        keys = ["k", "amplitude", "amplitude_error", "power", "power_error"]
        if spectra := getattr(subject, "spectra", ()):
            keys.append("given")
        else:
            spectra = ("EE", "BB") if subject.amplitude.ndim == 2 else ("TT",)
        table = {key: np.ravel(getattr(subject, key)) for key in keys}
        table["spectrum"] = np.repeat(spectra, len(subject.bands))
        return Result({}, {"TABLE": table}, {}, None, {})
    found = {key.upper(): getattr(subject, key, None) for key in _ESTIMATES}
    maps = {"MAP": subject} if isinstance(subject, np.ndarray) else found
    maps = {name: x for name, x in maps.items() if isinstance(x, np.ndarray)}
    if not maps:
        raise InputError(f"A {type(subject).__name__} is no result, file or array.")
    return Result(maps, {}, {}, Geometry(next(iter(maps.values())).shape), {})


def by_label(results: Any, label: str) -> Mapping[str, Any]:
    """A dictionary of results as it is, and one result under this label."""
    if isinstance(results, Mapping) and not results:
        raise InputError("There are no results to draw.")
    return results if isinstance(results, Mapping) else {label: results}


def table_of(result: Result, name: str) -> dict[str, Array]:
    """The columns of a table, or none if there is no such table."""
    table = result.tables.get(name, {})
    return {key: np.asarray(table[key]) for key in getattr(table, "colnames", table)}
