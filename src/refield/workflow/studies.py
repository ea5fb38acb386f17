"""The jobs that measure a sweep or the calibration."""

import shutil
from collections.abc import Iterable, Mapping

from refield.studies.settings import CalibrationSettings, Study, SweepSettings, modules_of
from refield.support.errors import InputError
from refield.workflow.plan import DEFAULT_MEMORY_MB, Job, Section


def sweep_batches(section: Section, sweep: SweepSettings, seed: int) -> list[Job]:
    """Check every point of the sweep, and declare as many jobs as are worth their start-up."""
    return _checked_batches(
        section,
        {sweep.name: sweep},
        seed,
        jobs=sweep.jobs,
        memory_mb=sweep.memory_mb,
        minutes=sweep.minutes,
    )


def calibration_batches(
    section: Section, settings: CalibrationSettings, seed: int, *, shipped: bool
) -> list[Job]:
    """Checking cases loads every estimator, which a run with the `shipped` ones is spared."""
    cases = settings.scaled_cases()
    if not cases:
        raise InputError("Config, at calibration.cases: all are switched off. Keep one.")
    if shipped:
        return _batches(section, cases, seed, settings.jobs, [], minutes=30)
    return _checked_batches(section, cases, seed, jobs=settings.jobs)


def forget_points(forced: Iterable[Job]) -> None:
    """Empty the stores of the batches among these jobs, which would else compute nothing."""
    for job in forced:
        if job.task.endswith(":run_batch"):
            shutil.rmtree(job.arguments["store"], ignore_errors=True)


def _checked_batches(
    section: Section,
    studies: Mapping[str, Study],
    seed: int,
    *,
    jobs: int | None,
    memory_mb: int | None = None,
    minutes: int | None = None,
) -> list[Job]:
    from refield.studies.batches import needs
    from refield.studies.points import expand

    try:
        points = [
            (point, study.realisations) for study in studies.values() for point in expand(study)
        ]
    except InputError as error:
        raise InputError(f"Config, at {section.name}: {error}") from None
    guess = needs(points, jobs)
    return _batches(
        section,
        studies,
        seed,
        guess.jobs,
        sorted({source for point, _ in points for source in point.sources} - {""}),
        memory_mb=memory_mb or DEFAULT_MEMORY_MB + guess.memory_mb,
        minutes=minutes or guess.minutes,
    )


def _batches(
    section: Section,
    studies: Mapping[str, Study],
    seed: int,
    jobs: int,
    sources: list[str],
    **needs: int,
) -> list[Job]:
    # Other keys, such as those of the plots, must not rerun a batch.
    keys = set(Study.model_fields)
    plain = {name: study.model_dump(include=keys) for name, study in studies.items()}
    shared = {"studies": plain, "batches": jobs, "seed": seed}
    pairs = [pair for study in studies.values() for pair in study.pairs()]
    shared["imports"] = sorted({module for pair in pairs for module in modules_of(*pair)})
    shared |= {"store": str(section.folder / "points"), "depends_on": sources} | needs
    return [
        section.data(f"batch{batch:02}", "batches:run_batch", batch=batch, **shared)
        for batch in range(jobs)
    ]
