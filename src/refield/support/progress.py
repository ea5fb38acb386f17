"""Progress of long work: a bar on a terminal, and anywhere a line on how long it will take."""

import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from rich.progress import Progress

Item = TypeVar("Item")
DELAY_SECONDS = 1.5
#: After `WATCHED_SECONDS`, work says how long it will take, if over `LONG_SECONDS` are left.
WATCHED_SECONDS, LONG_SECONDS = 4.0, 60.0
# It says so again if its estimate grows by this factor.
_REVISED = 3.0

_enabled = True
_running = threading.local()


def show_progress(enabled: bool) -> None:
    """Turn progress bars, and notices of long work, on or off."""
    global _enabled
    _enabled = enabled


@dataclass(eq=False)
class _Work:
    """One level of nested work. The outermost reports for all."""

    label: str
    faster: str
    started: float
    #: The share that is done, and that of the step which is under way.
    done: float = 0.0
    step: float = 0.0
    announced: float = 0.0
    #: The most that has been reported, since inner work may start anew within one step.
    reached: float = 0.0
    #: The time and the share of the first progress, before which libraries may have been loading.
    first: tuple[float, float] | None = None
    bar: "Progress | None" = None

    def report(self, fraction: float) -> None:
        elapsed = time.monotonic() - self.started
        if self.bar is None and elapsed >= DELAY_SECONDS and sys.stderr.isatty():
            self.bar = _open_bar(self.label)
        if self.bar is not None:
            self.bar.update(self.bar.task_ids[0], completed=fraction)
        if not fraction > self.reached:
            return
        self.reached, self.first = fraction, self.first or (elapsed, fraction)
        since, before = (0.0, 0.0) if self.done else self.first
        if elapsed - since >= WATCHED_SECONDS:
            self.announce((elapsed - since) * (1 - fraction) / (fraction - before))

    def announce(self, left: float) -> None:
        if left > max(LONG_SECONDS, _REVISED * self.announced):
            self.announced = left
            line = f"Working on the {self.label} will take about {_duration(left)}. {self.faster}"
            print(line.strip(), file=sys.stderr, flush=True)


@contextmanager
def progress_bar(
    label: str, *, faster: str = "", seconds: float = 0.0
) -> Iterator[Callable[..., None]]:
    """Yield a function that takes the fraction done, and that which the next step will add.

    Work within that step counts towards it, and shows no bar of its own. `faster` is a sentence on
    how to be done sooner, and `seconds` a first guess of the time.
    """
    levels: list[_Work] = vars(_running).setdefault("levels", [])
    work = _Work(label, faster, time.monotonic())

    def update(fraction: float, step: float = 0.0) -> None:
        work.done, work.step, overall = fraction, step, 0.0
        for level in reversed(levels):
            overall = level.done + level.step * overall
        if _enabled and levels:
            levels[0].report(overall)

    if _enabled and not levels:
        work.announce(seconds)
    levels.append(work)
    try:
        yield update
    finally:
        levels.remove(work)
        if work.bar is not None:
            work.bar.stop()


def track(items: Sequence[Item], label: str, *, faster: str = "") -> Iterator[Item]:
    """Iterate over `items` under a progress bar."""
    with progress_bar(label, faster=faster) as update:
        for done, item in enumerate(items):
            update(done / len(items), 1 / len(items))
            yield item


def _duration(seconds: float) -> str:
    if seconds < 90:
        return "a minute"
    return f"{seconds / 60:.0f} minutes" if seconds < 5400 else f"{seconds / 3600:.1f} hours"


def _open_bar(label: str) -> "Progress":
    from rich.console import Console
    from rich.progress import Progress

    bar = Progress(console=Console(stderr=True), transient=True)
    bar.add_task(label, total=1.0)
    bar.start()
    return bar
