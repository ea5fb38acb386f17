"""The memory that a method will need, estimated from its observation alone, for ``--dry-run``.

Each method still checks its own large arrays before it makes them.
"""

import math
from typing import Any

from refield.methods.registry import kind_of

# Peaks in bytes, measured as docs/input.md says: for each value of a padded map or of its modes,
# each cell of a grid of counts or of velocities, and each pixel of a photon image.
_A_VALUE, _A_CELL, _A_FLOW_CELL, _A_PHOTON_PIXEL = 330, 400, 300, 1000
# A sample is held twice as the samples are stacked, and again as they are written.
_A_KEPT_VALUE = 3 * 8


def memory_needed(observation: Any, method: str, options: dict[str, Any]) -> float:
    """The bytes of the fit's arrays, beyond those of the observation."""
    samples = (options.get("samples") or 0) if options.get("keep_samples", True) else 0
    match kind_of(observation):
        case "Velocities":
            return _of_flow(observation, options) + _A_KEPT_VALUE * samples * 4 * len(
                observation.points
            )
        case "Galaxies":
            return _A_CELL * observation.data.size * (1.0 if observation.periodic else 1.5)
        case "Photons":
            planes = len(observation.planes.counts) if observation.planes else 0
            return (
                _A_PHOTON_PIXEL + 100 * planes + _A_KEPT_VALUE * samples
            ) * observation.mask.size
    kept = _A_KEPT_VALUE * samples * observation.data.size if method == "wiener" else 0
    return _of_sky(observation, method, options) + kept


def _of_flow(observation: Any, options: dict[str, Any]) -> float:
    from refield.estimators.velocity.filter import DENSE_OBJECTS

    count, solver = observation.data.size, options.get("solver")
    dense = solver == "dense" or (solver is None and count <= DENSE_OBJECTS)
    matrices = 8 * 1.6 * count**2 if dense or observation.covariance is not None else 0
    return matrices + _A_FLOW_CELL * len(observation.points)


def _of_sky(sky: Any, method: str, options: dict[str, Any]) -> float:
    import numpy as np

    from refield.estimators.bandpowers.exact import MOST_ELEMENTS
    from refield.spectra.padding import pad_for_spectrum

    space = sky.space.with_spin(0)
    values = space.pixel_count
    if space.curved:
        values = max(values, (space.given_lmax or 4 * space.nside) ** 2)
    elif not sky.periodic and sky.table:
        values = pad_for_spectrum(space, sky.table.spectrum).outer.pixel_count
    values *= sky.data.size // space.pixel_count
    size = _A_VALUE * float(values)
    if method == "band-powers" and options.get("method", "auto") in ("auto", "exact"):
        # The exact method holds matrices of the observed values against the modes.
        elements = np.count_nonzero(np.isfinite(sky.data)) * float(values)
        size += 20 * elements if elements <= MOST_ELEMENTS else 0
    return math.ceil(size)
