"""How much of a run is done, and how long is left."""

import logging
import time
from collections.abc import Callable, Mapping

from snakemake_interface_logger_plugins.common import LogEvent

from refield.support.jobs import Job

# Until this many seconds of work are done, the jobs' own guesses count for more than their pace.
_TRUSTED_SECONDS = 60


class Progress(logging.Handler):
    """Follows Snakemake's events, and says after each job where the run stands.

    Jobs count by their expected time, since one may take a hundred times as long as another.
    """

    def __init__(
        self,
        jobs: Mapping[int, Job],
        cores: int,
        say: Callable[[str], None],
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        """`jobs` are those that will run, by Snakemake's numbers."""
        super().__init__()
        self._waiting = {number: job.seconds for number, job in jobs.items()}
        self._total = sum(self._waiting.values())
        self._cores, self._say, self._clock = cores, say, clock
        self._began = clock()
        self._started: dict[int, float] = {}
        #: The expected and the true seconds of the finished jobs.
        self._expected = self._taken = 0.0

    def emit(self, record: logging.LogRecord) -> None:
        """Take in one event."""
        event, now = getattr(record, "event", None), self._clock()
        if event == LogEvent.JOB_STARTED:
            self._started |= dict.fromkeys(vars(record)["jobs"], now)
        elif event == LogEvent.JOB_FINISHED and (number := vars(record)["job_id"]) in self._waiting:
            self._expected += self._waiting.pop(number)
            self._taken += now - self._started.pop(number, now)
        elif event == LogEvent.PROGRESS and self._waiting:
            self._say(self._summary(now))

    def _summary(self, now: float) -> str:
        pace = (self._taken + _TRUSTED_SECONDS) / (self._expected + _TRUSTED_SECONDS)
        # A job that has outlasted its guess is taken to be nearly done.
        left = [
            max(pace * seconds - (now - self._started.get(number, now)), 0.1 * pace * seconds)
            for number, seconds in self._waiting.items()
        ]
        done = 1 - sum(left) / pace / self._total
        wait = max(sum(left) / self._cores, *left)
        spent = duration(now - self._began)
        return f"{done:.0%} of the work is done after {spent}; about {duration(wait)} left."


def duration(seconds: float) -> str:
    """In seconds, minutes or hours, as a person would say it."""
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 90 * 60 else f"{seconds / 3600:.1f} h"
