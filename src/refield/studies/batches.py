"""Many points in one job, and the store that lets a job skip those that are done.

Which job runs a mock follows from the config alone, since each job of a cluster plans the run
afresh. What a job need not run again follows from the store, which holds a file for each point and
realisation, named by all that its numbers depend on.
"""

import hashlib
import json
import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, partial
from itertools import chain
from pathlib import Path

from refield.io.records import Record
from refield.studies.measure import Row, measure, simulate
from refield.studies.points import Point, expand
from refield.studies.settings import Study, modules_of
from refield.support.files import write_text
from refield.support.imports import code_digest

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


def needs(points: list[tuple[Point, int]], jobs: int | None) -> Needs:
    """For points and their realisations. By default, as many jobs as are worth their start-up."""
    seconds = sum(count * point.seconds for point, count in points)
    mocks = sum({point.scenario: count for point, count in points}.values())
    jobs = min(jobs or min(math.ceil(seconds / _JOB_SECONDS), _MOST_JOBS), mocks)
    memory = _BYTES_PER_PIXEL * max(point.scenario.size for point, _ in points) // 2**20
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
    """Run every `batches`-th mock of the studies through all estimators that it has not yet met.

    A point of a study that is among the `stops` gets no more realisations once that says so.
    """
    stops = stops or {}
    # Each realisation of each mock, and the points that share it.
    shared: dict[tuple[object, int], list[tuple[str, int, Point]]] = defaultdict(list)
    points = [(name, point) for name, study in studies.items() for point in expand(study)]
    for number, (name, point) in enumerate(points):
        for realisation in range(studies[name].realisations):
            shared[point.scenario, realisation].append((name, number, point))
    # To decide when to stop, one job must see all realisations of a mock.
    undivided = {point.scenario for name, point in points if name in stops}
    shares: dict[object, list[tuple[object, int]]] = defaultdict(list)
    for key in shared:
        shares[key[0] if key[0] in undivided else key].append(key)

    store.mkdir(parents=True, exist_ok=True)
    code = cache(lambda *modules: code_digest([__name__, *modules]))
    rows: dict[int, list[Row]] = defaultdict(list)
    stopped, computed = set(), 0
    for scenario, realisation in chain(*list(shares.values())[batch::batches]):
        users = [each for each in shared[scenario, realisation] if each[1] not in stopped]
        if not users:
            continue
        mock = cache(partial(simulate, users[0][2], seed, realisation))
        for name, number, point in users:
            label = (
                f"{code(*modules_of(point.mock, point.method))} {seed} {point.key} {realisation}"
            )
            path = store / f"{hashlib.sha256(label.encode()).hexdigest()[:32]}.json"
            if (results := _stored(path)) is None:
                results = measure(point, mock(), seed, realisation)
                write_text(path, json.dumps(results))
                computed += 1
            place = {"study": name, "point": number, "realisation": realisation}
            rows[number] += [place | {"parameters": point.columns} | result for result in results]
            if name in stops and stops[name](rows[number]):
                stopped.add(number)
    print(f"Computed {computed} points; the others were in {store}.")
    return {"rows": json.dumps(list(chain(*rows.values()))).encode()}


def _stored(path: Path) -> list[Row] | None:
    try:
        return json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError):
        return None
