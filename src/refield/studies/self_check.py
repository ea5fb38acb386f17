"""A result that checks itself: its method on twins of the data, and the null tests among them."""

import json
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from refield.methods.fit import Estimate, Fit
from refield.methods.method import Method
from refield.methods.registry import method_for, seeded
from refield.observations.observation import Observation
from refield.scenarios.twins.kinds import twins_of, with_spectrum
from refield.scenarios.twins.twins import Twins
from refield.solvers.result import ConvergenceError
from refield.studies.calibration import judge_point
from refield.studies.measure import progress_of, true_parameters
from refield.studies.scores import Row, pulls_of, score
from refield.studies.settings import Criteria
from refield.support.arrays import Array
from refield.support.errors import InputError, RefieldWarning, warn
from refield.support.files import write_text
from refield.support.limits import FEWEST_TWINS
from refield.support.progress import track
from refield.support.sampling import named_rng
from refield.validation.null_tests import ALL, MISFIT, null_tables

_PULL_EDGES = np.linspace(-5, 5, 41)
_MOST_NAMED = 3
#: What each verdict on errors says, the gravest first.
_FINDINGS = {
    "fail": "the stated errors are wrong for",
    "inconclusive": "nothing fails, but more twins or samples are needed to be sure of",
    "pass": "the stated errors hold for",
}
_FEWER = "A lower --validate is faster."


def validate(
    method: str | Callable[..., Any],
    observation: Observation,
    /,
    *,
    twins: int = 20,
    seed: int | None = None,
    **options: Any,
) -> Fit:
    """Run an estimator on your data and on twins of them, as ``--validate`` does.

    The twins' pulls test the stated errors on this survey. The null tests say whether the
    model fits the data.

    Parameters
    ----------
    method : str or function
        As for `refield.methods.run`.
    observation : Observation
        The data, with their model.
    twins : int
        How many to draw and fit; at least 4.
    seed : int
        That of the command. Without it, every call differs.
    **options
        Those of the method.

    Returns
    -------
    Fit
        That of `refield.methods.run`, with the further tables ``VALIDATION``, ``PULLS``,
        ``NULL_TESTS`` and ``NULL_BINS``. Its last notes are the verdict.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> observation, truth = rf.scenarios.draw("gaussian", grid=16, rng=np.random.default_rng(1))
    >>> fit = rf.validate("wiener", observation, samples=40, twins=10, seed=1)
    >>> bool(fit["NULL_TESTS"]["p_value"][-1] > 0.01)
    True
    """
    if not (isinstance(twins, int | np.integer) and twins >= FEWEST_TWINS):
        raise InputError(f"A validation needs {FEWEST_TWINS} twins or more, not {twins}.")
    found, checked = method_for(method, observation, options)
    seed = int(np.random.default_rng().integers(2**31)) if seed is None else seed
    return validated_fit(found, observation, checked, twins, Records(seed))


@dataclass
class Records:
    """What each finished twin gave. With a `path`, they outlast an interruption."""

    seed: int
    path: Path | None = None
    #: A digest of the data and the options.
    problem: str = ""
    twins: list[dict[str, Any]] = field(default_factory=list)

    @classmethod
    def resumed(cls, path: Path, problem: str, seed: int, *, any_seed: bool) -> "Records":
        """Those in the file, if it is of this problem and of this seed or `any_seed`."""
        if path.exists():
            try:
                stored = json.loads(path.read_text())
                same = stored["problem"] == problem and (any_seed or stored["seed"] == seed)
                found = cls(stored["seed"], path, problem, stored["twins"])
            except (ValueError, KeyError, TypeError):
                raise InputError(f"{path} holds no twins. Move it, or change --out.") from None
            if same:
                return found
            warn(f"{path} holds twins of other data, options or seed, and is replaced.")
        return cls(seed, path, problem)

    def add(self, record: dict[str, Any]) -> None:
        """Keep one more."""
        self.twins.append(record)
        if self.path:
            stored = {"problem": self.problem, "seed": self.seed, "twins": self.twins}
            write_text(self.path, json.dumps(stored, default=lambda value: value.item()))


def validated_fit(
    method: Method, observation: Observation, options: dict[str, Any], count: int, records: Records
) -> Fit:
    """The fit of the data, with the tables and the verdict from `count` twins."""
    if method.path.endswith(":forecast") and not method.own:
        raise InputError("A forecast uses no data, so it has nothing to validate.")
    observation, source = with_spectrum(observation)
    with observation.sharing() as share:
        observation = share(observation)
        fit = method.fit(observation, options, seeded(records.seed))
        with warnings.catch_warnings(action="ignore", category=RefieldWarning):  # Given once.
            twins = twins_of(observation, **fit.model)
            own = twins.null_tests(observation, fit.result)
            options = {key: x for key, x in options.items() if key != "checkpoint"}
            for number in track(range(len(records.twins), count), "twins", faster=_FEWER):
                rng = named_rng(records.seed, f"twin {number}")
                records.add(_twin(twins, share, method, options, rng))

    done = records.twins[:count]
    values = [one for each in done for one in each["statistics"]]
    if count - (failed := sum(not each["statistics"] for each in done)) < FEWEST_TWINS:
        cause = next(row["note"] for each in done for row in each["rows"] if "note" in row)
        warn(f"There is no validation: {failed} of {count} twins failed. {cause}")
        return fit
    table, null = _validation(done), null_tables(own, values)
    tables = {"VALIDATION": {name: _column(table[name]) for name in table}, **null}
    if pulls := _pulls(done):
        tables["PULLS"] = pulls
    p_value = null["NULL_TESTS"]["p_value"][-1]
    if p_value < MISFIT:
        warn("The model does not fit these data: see the table NULL_TESTS.")
    verdict = [_on_errors(table, count), _on_the_model(null["NULL_TESTS"])]
    return replace(
        fit,
        tables=fit.tables | tables,
        header=fit.header | {"NTWINS": count, "NULLP": p_value},
        notes=[*source, *fit.notes, *verdict],
    )


def _twin(
    twins: Twins,
    share: Callable[[Any], Any],
    method: Method,
    options: dict[str, Any],
    rng: np.random.Generator,
) -> dict[str, Any]:
    """The scores of one twin's fit, and its statistics; none of those if the fit fails."""
    twin, truths = twins.draw(rng)
    try:
        fit = method.fit(share(twin), options, rng)
        statistics = [twins.null_tests(twin, fit.result)]
    except (ConvergenceError, InputError) as error:
        return {"rows": [{"converged": False, "note": str(error)}], "statistics": []}
    statistics += [twins.null_tests(twins.draw(rng)[0], None) for _ in range(twins.spare)]
    if "PARAMETERS" in fit.tables:
        truths = {**truths, **true_parameters(twin, fit)}
    known = [each for each in fit.estimates if each.quantity in (None, *truths)]
    if not known:
        lacking = ", ".join(str(each.quantity) for each in fit.estimates)
        raise InputError(f"Twins have no truth for {lacking}, only for {', '.join(truths)}.")
    return {
        "rows": [_row(each, truths, twins.observed) for each in known],
        "statistics": [[each.value for each in one] for one in statistics],
    }


def _row(estimate: Estimate, truths: Any, region: Array | None) -> Row:
    quantity = estimate.quantity or next(iter(truths))
    if callable(known := truths[quantity]):  # It may take a solve, and is needed twice.
        truths = {quantity: known(estimate.at)}
    row = score(estimate, truths, region) | progress_of(estimate)
    if (pulls := pulls_of(estimate, truths, region)) is not None:
        row["pulls"] = np.histogram(pulls, _PULL_EDGES)[0].tolist()
    return row


def _validation(records: list[dict[str, Any]]) -> pd.DataFrame:
    """The calibration's row for each quantity, with the size of its errors."""
    rows = pd.DataFrame(
        [row | {"realisation": n} for n, each in enumerate(records) for row in each["rows"]]
    )
    judged = {row["quantity"]: row for row in judge_point(rows, Criteria())}
    table = []
    for quantity, own in rows.groupby("quantity", sort=False):
        plain = {"quantity": quantity, "realisations": len(records)}
        plain |= {"converged": int(own["converged"].sum()), "verdict": "no errors", "failed": ""}
        sizes = own.filter(["rms_error", "stated_error", "correlation"]).astype(float).mean()
        table.append(plain | judged.get(quantity, {}) | sizes.to_dict())
    frame, last = pd.DataFrame(table), ["verdict", "failed"]
    return frame[[*frame.columns.drop(last), *last]]


def _column(values: "pd.Series[Any]") -> Array:
    return values.to_numpy() if pd.api.types.is_numeric_dtype(values) else values.to_numpy(str)


def _pulls(records: list[dict[str, Any]]) -> dict[str, Array]:
    """The distribution of each quantity's pulls, over all twins."""
    counts: dict[str, Array] = {}
    for row in (row for each in records for row in each["rows"] if "pulls" in row):
        found = np.array([*row["pulls"], row["elements"]])
        counts[row["quantity"]] = counts.get(row["quantity"], 0) + found
    counts = {name: each for name, each in counts.items() if each[-1]}
    if not counts:
        return {}
    centres, widths = (_PULL_EDGES[1:] + _PULL_EDGES[:-1]) / 2, np.diff(_PULL_EDGES)
    return {
        "quantity": np.repeat(list(counts), centres.size),
        "pull": np.tile(centres, len(counts)),
        "count": np.concatenate([each[:-1] for each in counts.values()]),
        "density": np.concatenate([each[:-1] / each[-1] / widths for each in counts.values()]),
    }


def _on_errors(table: pd.DataFrame, count: int) -> str:
    """The verdict on the stated errors, in a sentence."""
    start, tested = f"Validation: on {count} twins", table[table["verdict"] != "no errors"]
    if tested.empty:
        first = table.iloc[0]
        return (
            f"{start} the {_spelt(first['quantity'])} is off by {first['rms_error']:.3g} rms; this "
            "result states no errors to test."
        )
    verdict = next(each for each in _FINDINGS if each in set(tested["verdict"]))
    rows = tested[tested["verdict"] == verdict]
    named = [_pull_of(row) for _, row in rows.iterrows()]
    more = f", and {len(named) - _MOST_NAMED} more" if len(named) > _MOST_NAMED else ""
    return f"{start} {_FINDINGS[verdict]} {', '.join(named[:_MOST_NAMED])}{more}."


def _pull_of(row: "pd.Series[Any]") -> str:
    name = _spelt(row["quantity"])
    if pd.notna(row.get("pull_rms")):
        bias = f", mean {row['pull_mean']:.2f}" if row["verdict"] == "fail" else ""
        digits = 3 if row["pull_rms_se"] < 0.01 else 2
        rms, error = (f"{row[key]:.{digits}f}" for key in ("pull_rms", "pull_rms_se"))
        return f"{name} (rms pull {rms} +- {error}{bias})"
    return name


def _on_the_model(tests: dict[str, Array]) -> str:
    """The verdict of the null tests, in a sentence or two."""
    each, p_value = tests["test"] != ALL, tests["p_value"][-1]
    start = f"Null tests: p = {p_value:.2g} over all {each.sum()}"
    if p_value >= MISFIT:
        return f"{start}, so nothing shows that the model does not fit the data."
    worst, others = np.abs(tests["value"][each]).argmax(), tests["p_value"][each] < MISFIT
    others[worst] = False
    also = f"; also off: {', '.join(tests['test'][each][others])}" if others.any() else ""
    ratio = tests["ratio"][worst]
    size = f", with {ratio:.3g} times the twins' rms" if np.isfinite(ratio) else ""
    return (
        f"{start}, so the model does not fit the data, and the errors may not hold for them. The "
        f"worst is {tests['test'][worst]} ({tests['place'][worst]}), at "
        f"{tests['value'][worst]:+.1f} sigma{size}{also}."
    )


def _spelt(quantity: str) -> str:
    return quantity.replace("_", " ")
