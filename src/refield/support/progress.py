"""A progress bar that appears only once work has run long, and only on a terminal."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from rich.progress import Progress

Item = TypeVar("Item")
DELAY_SECONDS = 1.5

_enabled = True
_busy = False


def show_progress(enabled: bool) -> None:
    """Turn progress bars on or off."""
    global _enabled
    _enabled = enabled


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the fraction done. Bars inside another bar stay hidden."""
    global _busy
    if _busy or not _enabled or not sys.stderr.isatty():
        yield lambda fraction: None
        return
    started = time.monotonic()
    bar: Progress | None = None

    def update(fraction: float) -> None:
        nonlocal bar
        if bar is None and time.monotonic() - started >= DELAY_SECONDS:
            bar = _open_bar(label)
        if bar is not None:
            bar.update(bar.task_ids[0], completed=fraction)

    _busy = True
    try:
        yield update
    finally:
        _busy = False
        if bar is not None:
            bar.stop()


def track(items: Sequence[Item], label: str) -> Iterator[Item]:
    """Iterate over `items` under a progress bar."""
    with progress_bar(label) as update:
        for done, item in enumerate(items):
            update(done / len(items))
            yield item


def _open_bar(label: str) -> "Progress":
    from rich.console import Console
    from rich.progress import Progress

    bar = Progress(console=Console(stderr=True), transient=True)
    bar.add_task(label, total=1.0)
    bar.start()
    return bar
