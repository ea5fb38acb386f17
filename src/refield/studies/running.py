"""Sweeps and calibration cases, run from Python."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from refield.io.sources import FileName
from refield.studies.batches import Runner, mock_count, planned_again
from refield.studies.calibration import judged
from refield.studies.points import expand
from refield.studies.scores import Row
from refield.studies.settings import SEED, Criteria, Study, SweepSettings
from refield.studies.sweep import Sweep
from refield.studies.tables import Tables
from refield.support.errors import InputError, warn
from refield.support.progress import show_progress, track
from refield.support.settings import validated
from refield.support.threads import available_cores

_CALIBRATION_MOCKS = 30
# More shares than workers even out mocks of unequal cost.
_SHARES_OF_A_WORKER = 4


def sweep(
    *, seed: int = SEED, workers: int = 1, folder: FileName | None = None, **block: Any
) -> Sweep:
    """Run estimators on mocks over a grid of parameters, and score them against the truth.

    It gives the numbers of the workflow's target ``sweep``. Unlike that, it computes every
    point anew, and draws no figures: see `refield.plots.plot_sweep`.

    Parameters
    ----------
    seed : int
        That of the mocks and the estimators; by default the workflow's.
    workers : int
        The number of processes. With 1, everything runs in this one.
    folder : str or path
        Write the tables there, for `read_sweep`. ``keep="fits"`` needs it.
    **block
        The keys of a sweep's file: `mock`, `estimators`, `assume`, `realisations`, `region`,
        `together`, `metrics`, `curves`, `bins`, `files` and `keep`. A file's `name` and `plot`
        are accepted too, so that its whole block can be passed. Every list or 1-D array in a
        block is an axis, except a mask, a selection, and plain names in `field_files`.
        Where the file has ``module:function``, you may give the function itself.

    Returns
    -------
    Sweep
        It has the DataFrames `results`, `summary` and `curves`. ``point(row)`` gives a row's
        observation, truth and fit, and ``to_latex()`` a table.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> def keep_the_data(observation):
    ...     return np.nan_to_num(observation.data)
    >>> mock = {"name": "gaussian", "grid": 16, "noise": [0.5, 1]}
    >>> done = rf.sweep(mock=mock, estimators=["wiener", keep_the_data], realisations=3)
    >>> done.summary.groupby("estimator")["relative_error"].mean().idxmin()
    'wiener'
    """
    settings = validated(SweepSettings, block, "The sweep")
    for key in sorted(settings.model_fields_set & {"jobs", "memory_mb", "minutes"}):
        warn(f"'{key}' is for the workflow, and was ignored. Here, workers= shares out the work.")
    path = None if folder is None else Path(folder).expanduser().absolute()
    if settings.keep == "fits" and path is None:
        raise InputError("keep='fits' needs a folder= for the files.")
    if path is not None:
        try:  # A bad folder is refused before the work.
            path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{path}: the folder cannot be made ({error.strerror}).") from None
    keys = {key: getattr(settings, key) for key in Study.model_fields}
    done = Sweep.of(
        _run(settings, "sweep", seed, workers, path), block=keys, seed=seed, folder=path
    )
    if path is not None:
        done.write(path)
    for message in done.warnings:
        warn(message)
    return done


@dataclass(frozen=True, repr=False, eq=False)
class Calibration(Sweep):
    """A `Sweep` whose stated errors have been judged."""

    verdicts: pd.DataFrame = field(default_factory=pd.DataFrame)
    criteria: Criteria = field(default_factory=Criteria)

    @property
    def verdict(self) -> str:
        """The worst of its rows'."""
        return next(x for x in ("fail", "inconclusive", "pass") if x in {*self.verdicts["verdict"]})

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}: {self.verdict}>"


def calibrate(
    *,
    name: str | None = None,
    criteria: dict[str, float] | None = None,
    seed: int = SEED,
    workers: int = 1,
    **case: Any,
) -> Calibration:
    """Test whether estimators' stated errors are right, as a case of the calibration does.

    Parameters
    ----------
    name : str
        That of the case, in its table and figure; by default the mock's.
    criteria : dict
        Changes to what passes: `error_margin`, `bias_margin`, `fail_sigmas`, `pass_sigmas`
        and `resolution`.
    seed : int
        That of the mocks and the estimators; by default the workflow's.
    workers : int
        The number of processes. With 1, everything runs in this one.
    **case
        The keys of `sweep`. There are 30 `realisations` by default, and all are run.

    Returns
    -------
    Calibration
        A `Sweep` that also has `verdicts`, a DataFrame with a row for each point and
        quantity; and the worst of those as `verdict`: pass, inconclusive or fail.

    Examples
    --------
    >>> import refield as rf
    >>> mock, wiener = {"name": "gaussian", "grid": 16}, {"name": "wiener", "samples": 20}
    >>> wrong = {"noise_factor": 0.6}
    >>> rf.calibrate(mock=mock, assume=wrong, estimators=wiener, realisations=10).verdict
    'fail'
    """
    study = validated(Study, case, "The calibration")
    rules = validated(Criteria, criteria or {}, "The calibration", ("criteria",))
    if study.keep == "fits":
        raise InputError("A calibration keeps no fits. Its point(row) makes any of them again.")
    first = planned_again({"": study})[""][0]
    if study.realisations is None and not first.scenario.truth_files:
        study = study.model_copy(update={"realisations": _CALIBRATION_MOCKS})
    tables = _run(study, name or first.columns["mock"], seed, workers, None)
    verdicts = judged(tables, [], rules).drop(columns="control")
    done = Calibration.of(tables, block=dict(study), seed=seed, verdicts=verdicts, criteria=rules)
    for message in done.warnings:
        warn(message)
    return done


def _run(study: Study, name: str, seed: int, workers: int, folder: Path | None) -> Tables:
    for key, value, least in (("seed", seed, 0), ("workers", workers, 1)):
        if not (isinstance(value, int) and value >= least):
            raise InputError(f"{key} must be a whole number from {least} on, not {value!r}.")
    points = expand(study)
    mocks = mock_count(points)
    if min(workers, mocks) == 1:
        return Tables(Runner(seed, folder).run({name: points}, 0, 1, {}))
    # Unlike the standard pool, loky's can send a notebook's functions, and needs no __main__.
    from loky import ProcessPoolExecutor

    shares, threads = (
        min(_SHARES_OF_A_WORKER * workers, mocks),
        max(available_cores() // workers, 1),
    )
    limits = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))
    pool = ProcessPoolExecutor(min(workers, shares), env=limits)
    try:
        running = [pool.submit(_share, study, name, n, shares, seed, folder) for n in range(shares)]
        return Tables([row for each in track(running, "mocks") for row in each.result()])
    finally:
        pool.shutdown(kill_workers=True)


def _share(
    study: Study, name: str, number: int, shares: int, seed: int, folder: Path | None
) -> list[Row]:
    show_progress(False)
    return Runner(seed, folder).run(planned_again({name: study}), number, shares, {})
