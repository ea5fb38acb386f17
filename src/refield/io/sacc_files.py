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


@dataclass(frozen=True)
class SaccTracer:
    """One field."""

    #: SACC's name for its quantity, such as ``galaxy_shear``.
    kind: str = "generic"
    unit: str | None = None
    #: z and n(z).
    redshifts: tuple[Array, Array] | None = None


def write_sacc(
    path: FileName,
    spectra: Sequence[SaccSpectrum],
    covariance: Array,
    tracers: Mapping[str, SaccTracer],
    header: Mapping[str, Any] | None = None,
) -> None:
    """Write a SACC file, whole or not at all. `covariance` runs over each spectrum in turn.

    Each band is divided by the sum of its window. Some readers make the windows sum to 1 and
    others do not, and both then predict the same.
    """
    import sacc

    file, ends = sacc.Sacc(), np.array([0.0, max(each.ell.max() for each in spectra) * 2])
    spins = {
        t: 2 * (c != "0") for x in spectra for t, c in zip(x.tracers, x.components, strict=True)
    }
    for name, spin in spins.items():
        tracer = tracers[name]
        if tracer.redshifts is not None:
            file.add_tracer("NZ", name, *tracer.redshifts, quantity=tracer.kind)
        else:  # The beams are taken out already.
            beam: dict[str, Any] = {"ell": ends, "beam": np.ones(2)}
            unit = tracer.unit or "none"
            file.add_tracer("Map", name, quantity=tracer.kind, spin=spin, map_unit=unit, **beam)
    sums = []
    for each in spectra:
        window, total = None, np.ones(each.power.size)
        if each.windows is not None:
            total = np.where(each.windows[1].any(axis=1), each.windows[1].sum(axis=1), 1.0)
            window = sacc.BandpowerWindow(each.windows[0], each.windows[1].T / total)
        kind, pair = _data_type(each, tracers, dir(sacc.standard_types))
        file.add_ell_cl(kind, *pair, each.ell, each.power / total, window=window)
        sums.append(total)
    file.add_covariance(covariance / np.outer(*[np.concatenate(sums)] * 2))
    cards = {"creator": f"refield {__version__}", **(header or {})}
    file.metadata.update({key.lower(): str(x) for key, x in cards.items() if x is not None})
    with atomic_path(path) as temporary:
        file.save_fits(str(temporary), overwrite=True)


def _data_type(
    spectrum: SaccSpectrum, tracers: Mapping[str, SaccTracer], standard: Sequence[str]
) -> tuple[str, Sequence[str]]:
    """SACC's own name for it, or else a generic one; and its tracers, with any scalar first."""
    first, second = spectrum.components[0], spectrum.components[1]
    order = slice(None, None, -1 if second == "0" != first else 1)
    for turn in (order, slice(None, None, -(order.step))):
        pair, letters = spectrum.tracers[turn], spectrum.components[turn]
        kinds = [tracers[name].kind.partition("_")[::2] for name in pair]
        sources, quantities = (list(dict.fromkeys(each)) for each in zip(*kinds, strict=True))
        ending = f"_cl_{letters.replace('0', '')}".rstrip("_")
        for name in (f"{_camel(sources)}_{_camel(quantities[::step])}{ending}" for step in (1, -1)):
            if name in standard:
                return name, pair
    return f"cl_{spectrum.components[order]}", spectrum.tracers[order]


def _camel(words: Sequence[str]) -> str:
    return words[0] + "".join(word.capitalize() for word in words[1:])
