"""Band powers in SACC, the format that likelihood codes read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from refield.io.sources import FileName
from refield.support.arrays import Array
from refield.support.files import atomic_path
from refield.support.version import __version__

SACC_ENDING = ".sacc.fits"


@dataclass(frozen=True)
class SaccSpectrum:
    """The bands of one spectrum."""

    #: Two fields, and for each its component: 0, e or b.
    tracers: tuple[str, str]
    components: str
    ell: Array
    power: Array
    #: The multipoles, and the weights [band, multipole] whose sum over C_l is the mean power.
    windows: tuple[Array, Array] | None = None


def write_sacc(
    path: FileName,
    spectra: Sequence[SaccSpectrum],
    covariance: Array,
    kinds: Mapping[str, str],
    header: Mapping[str, Any] | None = None,
) -> None:
    """Write a SACC file, whole or not at all. `covariance` runs over each spectrum in turn."""
    import sacc

    file, ends = sacc.Sacc(), np.array([0.0, max(each.ell.max() for each in spectra) * 2])
    spins = {
        t: 2 * (c != "0") for x in spectra for t, c in zip(x.tracers, x.components, strict=True)
    }
    for name, spin in spins.items():
        # The beams are taken out already.
        beam: dict[str, Any] = {"ell": ends, "beam": np.ones(2)}
        file.add_tracer("Map", name, quantity=kinds.get(name, "generic"), spin=spin, **beam)
    for each in spectra:
        order = slice(None, None, -1 if each.components[1] == "0" != each.components[0] else 1)
        window = each.windows and sacc.BandpowerWindow(each.windows[0], each.windows[1].T)
        kind, tracers = f"cl_{each.components[order]}", each.tracers[order]
        file.add_ell_cl(kind, *tracers, each.ell, each.power, window=window)
    file.add_covariance(covariance)
    cards = {"creator": f"refield {__version__}", **(header or {})}
    file.metadata.update({key.lower(): str(x) for key, x in cards.items() if x is not None})
    with atomic_path(path) as temporary:
        file.save_fits(str(temporary), overwrite=True)
