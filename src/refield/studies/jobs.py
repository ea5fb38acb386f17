"""The jobs of a sweep, and those of the calibration."""

import shutil
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from refield.studies.settings import CalibrationSettings, Study, SweepSettings
from refield.support.digests import file_digest
from refield.support.errors import InputError
from refield.support.jobs import DEFAULT_MEMORY_MB, Job, Section, Task, unloaded

if TYPE_CHECKING:
    from refield.studies import batches, calibration, figures, tables
    from refield.studies.points import Point
else:
    globals().update(unloaded(__package__))

# The time of one of the shipped cases' realisations, on average.
_SECONDS_OF_A_FIT = 0.9
# A batch of them loads most estimators, and peaks at 730 MB while Numba compiles their loops.
_CALIBRATION_MB = 1000


def declare_sweep(section: Section, sweep: SweepSettings) -> None:
    """Check every point of the sweep, and declare as many jobs as are worth their start-up."""
    from refield.studies.layout import figures_of

    studies = {sweep.name: sweep}
    points, count, needs = _checked(section, studies, sweep.jobs)
    needs |= {key: x for key in ("memory_mb", "minutes") if (x := getattr(sweep, key))}
    done = _batches(section, batches.run_batch, studies, count, **needs)
    for name in ("results", "summary", "curves"):
        section.add("table", "rows", name, getattr(tables, name), batches=done)
    section.add(
        "record",
        "record",
        "sweep",
        "refield.studies.sweep:write_record",
        batches=done,
        block=_block(sweep),
        seed=section.run.seed,
        outputs=[str(section.folder / name) for name in ("sweep.yaml", "tables/summary.tex")],
    )
    try:
        wanted = figures_of(sweep, points)
    except InputError as error:
        raise InputError(f"Config, at sweep.plot: {error}") from None
    for name, (function, caption, arguments) in wanted.items():
        task = getattr(figures, function)
        section.figure(name, task, caption=caption, batches=done, plot=sweep.plot, **arguments)


def declare_calibration(section: Section, settings: CalibrationSettings, *, check: bool) -> None:
    """To `check` the cases loads every estimator, which a run of the shipped ones is spared."""
    cases, criteria = settings.scaled_cases(), settings.criteria
    if not cases:
        raise InputError("Config, at calibration.cases: all are switched off. Keep one.")
    count, needs = _checked(section, cases, settings.jobs)[1:] if check else (settings.jobs, {})
    fits = sum(case.least_realisations + case.realisations for case in cases.values()) / 2
    needs["seconds"] = max(_SECONDS_OF_A_FIT * fits / count, needs.get("seconds", 0))
    needs["memory_mb"] = max(_CALIBRATION_MB, needs.get("memory_mb", 0))
    least = {name: case.least_realisations for name, case in cases.items()}
    done = _batches(
        section, calibration.run_cases, cases, count, least=least, criteria=criteria, **needs
    )

    controls = [name for name, case in cases.items() if case.control]
    judged: dict[str, Any] = {"batches": done, "controls": controls, "criteria": criteria}
    section.title = "Calibration: are the stated errors right?"
    section.figure(
        "calibration",
        figures.overview,
        caption=f"""Stated errors against the truth of mocks. A pull is (estimate - truth) / error.
        Bars are standard errors across realisations, and arrows lie off the scale. Grey bands allow
        an error bar to be {criteria.error_margin:.0%} off, and a bias of {criteria.bias_margin:g}
        of it. Open symbols are not judged: the density is skewed, so even its true standard
        deviation has another coverage. Controls, below the rule, are told a wrong noise level and
        must fail.""",
        **judged,
    )
    section.table(
        "calibration",
        calibration.verdicts,
        caption=f"""The same in numbers; _se is a standard error, and the bias is in units of the
        rms stated error. A row fails if a statistic lies outside its band by the equivalent of
        {criteria.fail_sigmas:g} sigma. It passes if none does by {criteria.pass_sigmas:g}, nine
        fits in ten converged, and there are enough of them to show an error of
        {criteria.resolution:g} in the rms pull. Otherwise it is inconclusive.""",
        **judged,
    )
    if any(case.curves or case.usual_curves for case in cases.values()):
        section.table("curves", calibration.curves, caption="The cases' curves.", batches=done)


def forget_points(forced: Iterable[Job]) -> None:
    """Empty the stores of the batches among these jobs, which would else compute nothing."""
    for job in forced:
        if job.stage == "batch":
            shutil.rmtree(job.arguments["store"], ignore_errors=True)


def _checked(
    section: Section, studies: Mapping[str, Study], jobs: int | None
) -> tuple[list["Point"], int, dict[str, Any]]:
    """Check all points. It returns them, the number of jobs, and what each of those needs."""
    from refield.studies.batches import needs
    from refield.studies.points import expand

    try:
        points = [point for study in studies.values() for point in expand(study)]
    except InputError as error:
        raise InputError(f"Config, at {section.name}: {error}") from None
    guess = needs(points, jobs)
    sources = {
        x
        for each in points
        for x in (each.mock.source, each.belief.source, each.estimator.source, each.scoring.source)
    }
    truths = {path for point in points for path in point.scenario.truth_files}
    return (
        points,
        guess.jobs,
        {
            "depends_on": sorted(sources - {""}) + [file_digest(path) for path in sorted(truths)],
            "memory_mb": DEFAULT_MEMORY_MB + guess.memory_mb,
            "seconds": guess.seconds,
        },
    )


def _batches(
    section: Section, task: Task, studies: Mapping[str, Study], count: int, **more: Any
) -> list[Job]:
    shared = {
        "studies": {name: _block(study) for name, study in studies.items()},
        "batches": count,
        "seed": section.run.seed,
        "store": str(section.folder / "points"),
        "imports": sorted({module for study in studies.values() for module in study.modules()}),
    }
    return [
        section.add("batch", "data", f"batch{batch:02}", task, batch=batch, **shared, **more)
        for batch in range(count)
    ]


def _block(study: Study) -> dict[str, Any]:
    """What its numbers depend on. Other keys, such as those of the plots, must rerun no batch."""
    return study.model_dump(include=set(Study.model_fields), mode="json")
