"""FFT plans with their buffers, shared by all grids of one shape."""

import json
import math
import os
import sys
import threading
from collections.abc import Callable
from functools import lru_cache, partial
from importlib.machinery import PathFinder
from importlib.metadata import version
from importlib.util import find_spec, module_from_spec
from typing import Any

import ducc0
import numpy as np

from refield.support.files import read_cache, store_in_cache
from refield.support.threads import get_threads

# Below this many points, waking threads costs more than they save.
THREADED_FROM = 2**17
# From this many points, an estimated plan can be several times slower than a measured one.
MEASURED_FROM = 2**21
# From this many points, ducc0 is twice as fast as an estimated plan, and needs no planning,
# unless every length is a power of two and the precision is double.
UNPLANNED_FROM = 2**16
PLANNING_SECONDS = 10.0


def _fftw_core() -> Any:
    """pyFFTW's compiled module. The package around it would load SciPy, and slow every command."""
    name, package = "pyfftw.pyfftw", find_spec("pyfftw")
    spec = package and PathFinder.find_spec(name, package.submodule_search_locations)
    if name in sys.modules or not (spec and spec.loader):
        import pyfftw

        return pyfftw
    module = sys.modules[name] = module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


fftw = _fftw_core()


def fast_length(least: int) -> int:
    """The first length from this one on whose real transform is quick."""
    return ducc0.fft.good_size(least, True)


class RealFFT:
    """An unnormalised real transform between the buffers `real` and `complex`.

    Either direction overwrites both.
    """

    forward: Callable[[], object]
    backward: Callable[[], object]

    def __init__(self, shape: tuple[int, ...], axes: int, single: bool, threads: int) -> None:
        real_type, complex_type = ("f4", "c8") if single else ("f8", "c16")
        self.real = fftw.empty_aligned(shape, real_type)
        self.complex = fftw.empty_aligned((*shape[:-1], shape[-1] // 2 + 1), complex_type)
        self._options = {"axes": tuple(range(-axes, 0)), "threads": threads}
        points = math.prod(shape)
        suits_fftw = points & (points - 1) == 0 and (points >= MEASURED_FROM or not single)
        if points >= UNPLANNED_FROM and not suits_fftw:
            self._use_ducc(axes, threads)
        elif points < MEASURED_FROM:
            self._plan("FFTW_ESTIMATE")
        else:
            self._plan_with_wisdom()

    def _use_ducc(self, axes: int, threads: int) -> None:
        options = {"axes": list(range(self.real.ndim))[-axes:], "nthreads": threads}
        self.forward = partial(ducc0.fft.r2c, self.real, out=self.complex, **options)
        self.backward = partial(
            ducc0.fft.c2r,
            self.complex,
            out=self.real,
            lastsize=self.real.shape[-1],
            forward=False,
            allow_overwriting_input=True,
            **options,
        )

    def _plan_with_wisdom(self) -> None:
        _load_wisdom()
        try:
            self._plan("FFTW_MEASURE", "FFTW_WISDOM_ONLY")
        except RuntimeError:
            self._plan("FFTW_MEASURE")
            _save_wisdom()

    def _plan(self, *flags: str) -> None:
        options = {
            **self._options,
            "flags": (*flags, "FFTW_DESTROY_INPUT"),
            "planning_timelimit": PLANNING_SECONDS,
        }
        self.forward = fftw.FFTW(self.real, self.complex, **options).execute
        self.backward = fftw.FFTW(
            self.complex, self.real, direction="FFTW_BACKWARD", **options
        ).execute


def real_fft(shape: tuple[int, ...], axes: int, dtype: np.dtype) -> RealFFT:
    """The transform over the last `axes` axes, in the precision of `dtype`."""
    threads = get_threads() if math.prod(shape) >= THREADED_FROM and _threads_usable() else 1
    single = dtype in (np.float32, np.complex64)
    return _cached_fft(shape, axes, single, threads, threading.get_ident())


@lru_cache(maxsize=8)
def _cached_fft(
    shape: tuple[int, ...], axes: int, single: bool, threads: int, owner: int
) -> RealFFT:
    # `owner` keeps Python threads from sharing buffers.
    return RealFFT(shape, axes, single, threads)


_first_process = os.getpid()


def _threads_usable() -> bool:
    # FFTW's worker threads do not survive a fork: a child that used them would hang.
    return os.getpid() == _first_process


def _wisdom_file() -> str:
    return f"fftw-wisdom-{version('pyfftw')}.json"


def _load_wisdom() -> None:
    try:
        stored = json.loads(read_cache(_wisdom_file()))
        fftw.import_wisdom(tuple(part.encode() for part in stored))
    except (OSError, ValueError, IndexError, AttributeError):
        pass  # Without wisdom the plan is measured again.


def _save_wisdom() -> None:
    _load_wisdom()  # Keep what other jobs stored while this one was planning.
    parts = [part.decode() for part in fftw.export_wisdom()]
    store_in_cache(_wisdom_file(), json.dumps(parts).encode())
