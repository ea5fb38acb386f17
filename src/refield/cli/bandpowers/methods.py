"""The bands and the methods of ``refield bandpowers``."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from refield.cli.shared.load_map import LoadedMap
from refield.cli.shared.run import Run
from refield.estimators.bandpowers.estimate import band_powers
from refield.estimators.bandpowers.exact import Exact
from refield.estimators.bandpowers.probing import Probing
from refield.estimators.bandpowers.problem import Method
from refield.estimators.bandpowers.pseudo import PseudoSpectrum
from refield.estimators.bandpowers.result import BandPowers
from refield.estimators.bandpowers.simulations import Simulations
from refield.estimators.bandpowers.workspace import SETTLED
from refield.operators.responses import Beam
from refield.spaces.bands import Bands
from refield.spaces.grid import Grid
from refield.spaces.sphere import Sphere
from refield.support.errors import InputError, warn

_DEFAULT_BANDS = 10
# In fundamentals or multipoles, for a complete map. Narrower bands are hard to tell apart.
_NARROWEST_DEFAULT = 2


@dataclass(frozen=True, kw_only=True)
class Request:
    """What a method is asked for."""

    seen: LoadedMap
    bands: Bands
    pixel_window: bool
    #: ``--samples``, or None for the method's own default.
    samples: int | None
    iterate: bool
    tolerance: float | None
    run: Run

    @property
    def beam(self) -> Beam | None:
        """The beam with any HEALPix window: what goes with ``seen.table.spectra``."""
        space = self.seen.space
        if not (isinstance(space, Sphere) and self.pixel_window):
            return self.seen.beam
        return space.gaussian_beam(self.seen.beam or 0.0) * space.pixel_window()


def _quadratic(request: Request, method: Method) -> BandPowers:
    seen = request.seen
    result = band_powers(
        seen.data,
        seen.space,
        seen.table.spectra,
        request.bands,
        noise=seen.noise,
        mask=seen.mask,
        beam=request.beam,
        periodic=seen.periodic,
        method=method,
        iterate=request.iterate,
        tolerance=request.tolerance,
        rng=request.run.rng,
    )
    if result.drift > 4 * SETTLED:
        warn(
            "The errors are those that --spectrum would have; the data suggest some that differ by "
            f"{result.drift:.0%}. Leave out --no-iterate to have those."
        )
    return result


#: What ``--method`` chooses from.
METHODS: dict[str, Callable[[Request], BandPowers]] = {
    "probing": lambda r: _quadratic(r, Probing(probes=r.samples or Probing.probes)),
    "simulations": lambda r: _quadratic(r, Simulations(realisations=r.samples or 1)),
    "exact": lambda r: _quadratic(r, Exact()),
    "pseudo": lambda r: _quadratic(
        r, PseudoSpectrum(realisations=r.samples or PseudoSpectrum.realisations)
    ),
}


def choose_bands(text: str | None, seen: LoadedMap) -> Bands:
    """The bands of ``--bins``: edges, or a count of equal ones over what the map resolves."""
    try:
        numbers = [float(part) for part in text.split(",")] if text is not None else []
    except ValueError:
        numbers = [np.nan]
    is_count = len(numbers) == 1 and numbers[0].is_integer() and 1 <= numbers[0] <= 10_000
    if len(numbers) > 1 and np.isfinite(numbers).all() and np.all(np.diff([-1e-300, *numbers]) > 0):
        return Bands(numbers)
    if numbers and not is_count:
        raise InputError(f"--bins {text}: give rising edges, as in 2,10,20, or a count of bands.")

    space = seen.space
    if isinstance(space, Grid):
        step, low, high = 2 * np.pi / min(space.size), space.fundamental / 2, space.nyquist
    else:
        assert isinstance(space, Sphere)
        # Above 2 nside, aliased power matters.
        step, low, high = 1.0, 2.0, min(2 * space.nside, space.lmax) + 1.0
    fitting = (high - low) * np.sqrt(seen.mask.mean()) / (_NARROWEST_DEFAULT * step)
    count = int(numbers[0]) if numbers else int(np.clip(fitting, 1, _DEFAULT_BANDS))
    edges = np.linspace(low, high, count + 1)
    return Bands(np.unique(np.round(edges)) if isinstance(space, Sphere) else edges)
