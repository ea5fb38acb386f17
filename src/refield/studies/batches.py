"""Many points in one job, and the store that lets a job skip those that are done.

Which job runs a mock follows from the config alone, since each job of a cluster plans the run
afresh. What a job need not run again follows from the store, which holds a file for each point and
realisation, named by all that its numbers depend on.
"""

import json
import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache, partial
from itertools import chain
from pathlib import Path

from refield.io.records import Record
from refield.studies.measure import Realisation, measure, simulate
from refield.studies.points import Point, expand
from refield.studies.scores import Row
from refield.studies.settings import Study
from refield.support.digests import digest_of, file_digest
from refield.support.errors import RefieldWarning
from refield.support.files import write_text
from refield.support.imports import code_digest
from refield.support.progress import track

# A job starts in about 2 s, so it should have several times as much to do.
_JOB_SECONDS = 15
_MOST_JOBS = 64
_BYTES_PER_PIXEL = 600
#: Whether a point's rows so far are enough.
Stop = Callable[[list[Row]], bool]


@dataclass(frozen=True)
class Needs:
    """How many jobs a study should get, and what each asks for beyond the interpreter."""

    jobs: int
    memory_mb: int
    seconds: float


def mock_count(points: list[Point]) -> int:
    """The mocks to draw, which several points may share."""
    return sum({point.mock.key: point.mock.realisations for point in points}.values())


def needs(points: list[Point], jobs: int | None) -> Needs:
    """By default, as many jobs as are worth their start-up."""
    seconds = sum(point.mock.realisations * point.seconds for point in points)
    jobs = min(jobs or min(math.ceil(seconds / _JOB_SECONDS), _MOST_JOBS), mock_count(points))
    memory = _BYTES_PER_PIXEL * max(point.mock.size for point in points) // 2**20
    return Needs(jobs, memory, seconds / jobs)


def run_batch(
    *,
    studies: dict[str, Study],
    batch: int,
    batches: int,
    seed: int,
    store: Path,
    stops: Mapping[str, Stop] | None = None,
) -> Record:
    """The job that runs every `batches`-th mock of the studies, unless the `store` has it."""
    store.mkdir(parents=True, exist_ok=True)
    runner = Runner(seed, store.parent, store)
    rows = runner.run(planned_again(studies), batch, batches, stops or {})
    print(f"Computed {runner.computed} points; the others were in {store}.")
    return {"rows": json.dumps(rows).encode()}


def planned_again(studies: Mapping[str, Study]) -> dict[str, list[Point]]:
    """The points of each study, without the warnings that its first planning gave."""
    with warnings.catch_warnings(action="ignore", category=RefieldWarning):
        return {name: expand(study) for name, study in studies.items()}


@dataclass
class Runner:
    """Draws each mock once, for all estimators that have not yet met it."""

    seed: int
    #: The study's folder, where mocks and fits are kept.
    folder: Path | None = None
    #: Without one, every point is computed.
    store: Path | None = None
    computed: int = 0

    def __post_init__(self) -> None:
        self._code = cache(lambda *modules: code_digest([__name__, *modules]) if self.store else "")
        self._last_kept = ""

    def run(
        self,
        studies: Mapping[str, list[Point]],
        batch: int,
        batches: int,
        stops: Mapping[str, Stop],
    ) -> list[Row]:
        """The rows of every `batches`-th mock.

        A point of a study that is among the `stops` gets no more realisations once that says so.
        """
        points = [(name, point) for name, own in studies.items() for point in own]
        users: dict[str, list[int]] = defaultdict(list)
        for number, (_, point) in enumerate(points):
            users[point.mock.key].append(number)
        shares: list[Iterable[tuple[str, int]]] = []
        for key, numbers in users.items():
            count = max(points[number][1].mock.realisations for number in numbers)
            mocks = [(key, realisation) for realisation in range(count)]
            # To decide when to stop, one job must see all realisations of a mock.
            undivided = any(points[number][0] in stops for number in numbers)
            shares += [mocks] if undivided else [[each] for each in mocks]

        rows: dict[int, list[Row]] = defaultdict(list)
        stopped: set[int] = set()
        for key, realisation in track(list(chain(*shares[batch::batches])), "mocks"):
            drawn = cache(partial(simulate, points[users[key][0]][1], self.seed, realisation))
            for number in users[key]:
                name, point = points[number]
                if number in stopped or realisation >= point.mock.realisations:
                    continue
                place = {"study": name, "point": number, "realisation": realisation}
                place |= {"parameters": point.columns, "mock_key": key}
                if realisation == 0:
                    place["units"] = point.units
                rows[number] += [place | row for row in self._rows(point, realisation, drawn)]
                if name in stops and stops[name](rows[number]):
                    stopped.add(number)
        return list(chain(*rows.values()))

    def _rows(self, point: Point, number: int, drawn: Callable[[], Realisation]) -> list[Row]:
        truth = [file_digest(path) for path in point.scenario.truth_files[number : number + 1]]
        shared = self._code(*point.modules), self.seed, number, truth
        label = digest_of(shared, point.key)
        path = self.store and self.store / f"{label}.json"
        if path and (rows := _stored(path)) is not None and self._still_kept(rows[0]):
            return rows
        if self.folder is None or point.scoring.study.keep != "fits":
            rows = measure(point, drawn())
        else:
            rows = measure(point, drawn(), self.folder / "fits" / label)
            mock = f"mocks/{digest_of(self.seed, number, truth, point.mock.key)}"
            if mock != self._last_kept:
                drawn().mock.write(self.folder / mock)
                self._last_kept = mock
            rows = [row | {"mock_folder": mock} for row in rows]
        if path:
            write_text(path, json.dumps(rows))
        self.computed += 1
        return rows

    def _still_kept(self, row: Row) -> bool:
        names = [row[key] for key in ("fit_file", "mock_folder") if key in row]
        return all(self.folder and (self.folder / name).exists() for name in names)


def _stored(path: Path) -> list[Row] | None:
    try:
        return json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError):
        return None
