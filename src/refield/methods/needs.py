"""The memory that a method may need, from its observation alone, for ``--dry-run``.

It is one generous figure for each kind of data. Each method still checks its own large arrays.
"""

from typing import Any

from refield.methods import galaxies, photons
from refield.methods.registry import kind_of

# A sample is held twice as the samples are stacked, and again as they are written.
_A_KEPT_VALUE = 3 * 8
# Exact band powers hold matrices of observed values by modes. By default only small ones are made.
_AN_ELEMENT, _MOST_BY_DEFAULT = 20, 3e7


def memory_needed(observation: Any, method: str, options: dict[str, Any]) -> float:
    """The bytes of the fit's arrays, beyond those of the observation."""
    samples = (options.get("samples") or 0) if options.get("keep_samples", True) else 0
    kept = _A_KEPT_VALUE * samples
    match kind_of(observation):
        case "Velocities":
            from refield.observations.velocities import BYTES_A_CELL

            cells = (BYTES_A_CELL + 4 * kept) * len(observation.points)
            return cells + _dense_covariance(observation, options.get("solver"))
        case "Galaxies":
            return galaxies.bytes_needed(observation)
        case "Photons":
            return photons.bytes_needed(observation, samples)
    if method == "band-powers":
        return _of_sky(observation) + _exact_matrices(observation, options.get("method", "auto"))
    if method == "lognormal":  # Its chains hold about three times as much as a solve.
        return 3 * _of_sky(observation)
    return _of_sky(observation) + kept * observation.data.size


def _dense_covariance(velocities: Any, solver: str | None) -> float:
    from refield.estimators.velocity.filter import DENSE_OBJECTS

    count = velocities.data.size
    by_default = count <= DENSE_OBJECTS or velocities.covariance is not None
    return 8 * 1.6 * count**2 if solver == "dense" or (solver is None and by_default) else 0


def _of_sky(sky: Any) -> float:
    from refield.observations.map_reading import BYTES_A_VALUE

    return BYTES_A_VALUE * _modes_of(sky)


def _exact_matrices(sky: Any, method: str) -> float:
    import numpy as np

    from refield.estimators.bandpowers.exact import MOST_ELEMENTS

    most = {"exact": MOST_ELEMENTS, "auto": _MOST_BY_DEFAULT}.get(method, 0)
    elements = np.count_nonzero(np.isfinite(sky.data)) * _modes_of(sky)
    return _AN_ELEMENT * min(elements, most)


def _modes_of(sky: Any) -> float:
    """The real numbers that are solved for, with any padding."""
    from refield.spectra.padding import pad_for_spectrum

    space = sky.space.with_spin(0)
    count = space.pixel_count
    if space.curved:
        count = max(count, (space.given_lmax or 4 * space.nside) ** 2)
    elif not sky.periodic and sky.table:
        count = pad_for_spectrum(space, sky.table.spectrum).outer.pixel_count
    return float(count * (sky.data.size // space.pixel_count))
