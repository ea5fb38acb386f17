"""Turn the garbage collector off during the imports at start-up, a quarter of which it takes."""

import atexit
import gc

_starting = False


def begin() -> None:
    """Hold the collector off. Only a process's own entry point may do so."""
    global _starting
    _starting = True
    gc.disable()
    atexit.register(gc.freeze)  # What is left at the end need not be scanned either.


def end() -> None:
    """Collect again, since garbage may now hold large arrays, but never scan what is loaded."""
    global _starting
    if _starting:
        _starting = False
        gc.freeze()
        gc.enable()
