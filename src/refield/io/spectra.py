"""Power spectra from plain, CAMB and CLASS tables, and beams."""

import math
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from refield.io.sources import FileName
from refield.io.spectrum_units import CMB_MICROKELVIN, cmb_unit, power_unit, to_h_units
from refield.io.tables.formats import TableLike, open_table
from refield.io.tables.table import Table, simplified, words_of
from refield.spectra.matrix import CrossTable
from refield.spectra.tabulated import TabulatedSpectrum
from refield.support import ledger, quantities
from refield.support.arrays import Array, ArrayFunction, divide_or_zero
from refield.support.errors import InputError, suggest, warn
from refield.support.objects import PublicObject

KINDS = ("pk", "cl", "dl")
_MULTIPOLES = ("l", "ell", "multipole", "leff", "elleff")
_WAVENUMBERS = ("k", "kh", "wavenumber", "khmpc")
_CMB_COLUMNS = {"TT": "temperature", "EE": "gradient", "BB": "curl"}  # With healpy's names.
_TE = re.compile(r"([cd](l|ell))?te|gt")
_CAMB_HEADERS = ("l tt ee bb te", "l tt ee te", "l tt te ee")  # The last is Planck's.
#: The lensing potential, or the deflection, in tables of CAMB and CLASS.
_POTENTIAL = re.compile(r"pp|phiphi|dd|lens(\[\d+\])-lens\1")
#: The auto spectra of shear and of galaxy counts in CLASS's tables.
_OF_TRACERS = {"shear": r"lens(\[\d+\])-lens\1", "galaxies": r"dens(\[\d+\])-dens\1"}
_WINDOW_WORDS = {"window", "wl"}
_SCALAR_WORDS = {"t", "tt", "temperature", "int"}
_BEAM_WORDS = {"beam", "bl", "bell", "b", "transfer", *_WINDOW_WORDS, *_SCALAR_WORDS}
_POLARISED_WORDS = {"e", "ee", "gradient", "pol", "p", "polarisation", "polarization"}
_ERROR_WORDS = {"err", "error", "sigma", "std", "var"}
_POWERS = {
    "cl": r"c(l|ell)(tt|ee|bb|te)?",
    "dl": r"d(l|ell)(tt|ee|bb|te)?",
    "pk": r"p|pk|pow|power",
}


@dataclass(frozen=True)
class SpectrumTable(PublicObject):
    """A spectrum as it was read: C_l against l, or P(k) with lengths in Mpc/h.

    Attributes
    ----------
    spectrum, b_spectrum : TabulatedSpectrum
        The power as a function of l or k. With spin 2, `spectrum` is that of E. Then
        `b_spectrum` is that of B if the table has one; otherwise it is None.
    spectra : spectrum or pair
        `spectrum`, or the pair for E and B, as the estimators take it.
    angular : bool
        Whether it is C_l, and not P(k).
    unit : str or None
        The unit of the field, whose square is the unit of the power. None means the map's.
    dimensions : int or None
        The power of length in the unit of P(k), if the table states its lengths.
    description : str
        One line on how the file was understood.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> np.savetxt("cl.txt", [[2, 4.0], [100, 1.0]], header="l C_l[uK^2]")
    >>> table = rf.io.read_spectrum("cl.txt")
    >>> table.angular, table.unit
    (True, 'uK')
    """

    spectrum: TabulatedSpectrum
    b_spectrum: TabulatedSpectrum | None
    angular: bool
    unit: str | None
    dimensions: int | None
    description: str

    @property
    def spectra(self) -> TabulatedSpectrum | tuple[TabulatedSpectrum, TabulatedSpectrum]:
        """The spectrum, or the pair for E and B, as estimators take it."""
        return self.spectrum if self.b_spectrum is None else (self.spectrum, self.b_spectrum)

    def in_unit(self, unit: str) -> "SpectrumTable":
        """The same spectrum for a map in `unit`."""
        factor = quantities.unit_factor(self.unit or unit, unit) ** 2
        b_spectrum = self.b_spectrum and self.b_spectrum.scaled(factor)
        return replace(
            self, spectrum=self.spectrum.scaled(factor), b_spectrum=b_spectrum, unit=unit
        )


def read_spectrum(
    path: TableLike,
    *,
    kind: str | None = None,
    column: str | None = None,
    unit: str | None = None,
    h: float | None = None,
    dimensions: int = 3,
    spin: int = 0,
    needed: float = math.inf,
) -> SpectrumTable:
    """Read P(k), C_l or D_l = l (l + 1) C_l / 2 pi.

    Parameters
    ----------
    path : file name
        A table in any format. The headers of CAMB and CLASS, and headings such as
        ``ell D_l``, tell which kind of spectrum it holds.
    kind : str
        ``pk``, ``cl`` or ``dl``, for a table whose header does not tell.
    column : str
        The heading of the power's column, or its number from 1; ``"EE,BB"`` names a pair.
        By default it is TT, or with spin 2 EE and BB, or else the second column.
    unit : str
        The unit of the power, such as ``uK^2`` (or just ``uK``), ``Mpc^3`` or
        ``(Mpc/h)^3``. By default it is taken from the header.
    h : float
        The Hubble constant over 100 km/s/Mpc, for tables whose lengths come without h.
    dimensions : int
        The number of the field's dimensions. It is needed for a table that gives the unit
        of k and not that of P.
    spin : int
        0 for a scalar field, or 2 for shear or polarisation.
    needed : float
        The highest k or l that matters. A table that turns negative only above it is cut
        there.

    Returns
    -------
    SpectrumTable
        Its `spectrum` is a function that gives C_l, or P(k) with lengths in Mpc/h, and
        `angular` says which. `spectra` is what the estimators take, and `unit` is the
        field's.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> np.savetxt("pk.txt", [[0.01, 100.0], [1.0, 1.0]], header="k P")
    >>> rf.io.read_spectrum("pk.txt").spectrum(np.array([0.1])).round(3)
    array([10.])
    """
    table = open_table(path)
    chosen = _power_columns(table, _abscissa(table), column, spin)
    k, powers, found = _read_columns(table, chosen, kind, unit, h, dimensions)
    negative_from = k[np.min(powers, axis=0) < 0].min(initial=math.inf)
    if needed < negative_from < math.inf:
        warn(
            f"{table.source}: the power is negative at {negative_from:g}; the table was cut there."
        )
        k, powers = k[k < negative_from], [power[k < negative_from] for power in powers]
    try:
        first, *second = [TabulatedSpectrum(k, power) for power in powers]
    except InputError as error:
        raise table.source.error(str(error)) from None
    if not first.power.any():
        raise table.source.error(f"column '{table.names[chosen[0]]}' is all zero. Choose another.")
    span = f"{k.min():.5g} to {k.max():.5g}{' h/Mpc' if found['dimensions'] else ''}"
    found["description"] += f", {'l' if found['angular'] else 'k'} = {span}"
    return SpectrumTable(first, next(iter(second), None), **found)


def read_noise_spectrum(path: FileName, usual: str, **options: Any) -> SpectrumTable:
    """As `read_spectrum`, for a table that is of the `usual` kind unless its header tells."""
    table = open_table(path)
    abscissa = _abscissa(table)
    told = _recognise(table, abscissa, _power_columns(table, abscissa, None, options["spin"])[0])
    return read_spectrum(table, kind=None if told[1] else usual, **options)


def read_cross_spectrum(
    path: FileName,
    column: str | None = None,
    *,
    kind: str | None = None,
    unit: str | None = None,
    h: float | None = None,
    dimensions: int = 3,
) -> tuple[CrossTable, str | None] | None:
    """A spectrum of either sign, and the unit of a field whose square is its unit.

    The arguments are those of `read_spectrum`. The column TE gives None if there is none.
    """
    table = open_table(path)
    named = [n for n, name in enumerate(table.names) if _TE.fullmatch(simplified(name))]
    if (column or "").upper() != "TE":
        named = _power_columns(table, _abscissa(table), column, 0)
    if not named:
        return None
    k, (power,), found = _read_columns(table, named[:1], kind, unit, h, dimensions)
    order = np.argsort(k)
    return CrossTable(k[order], power[order]), found["unit"]


def _read_columns(
    table: Table,
    chosen: list[int],
    kind: str | None,
    unit: str | None,
    h: float | None,
    dimensions: int,
) -> tuple[Array, list[Array], dict[str, Any]]:
    """k or l, C_l or P(k) of each column, and what a `SpectrumTable` says about them."""
    if kind is not None and (kind := kind.lower()) not in KINDS:
        raise InputError(f"There is no kind of spectrum '{kind}'. {suggest(kind, KINDS)}")
    abscissa = _abscissa(table)
    k, *powers = _complete_rows(table, abscissa, chosen)
    origin, found = _recognise(table, abscissa, chosen[0])
    if origin == "CAMB" and found == "dl" and not _rises_like_dl(table):
        origin = found = None
    kind = _settle_kind(table, kind, found, origin, abscissa)
    _check_abscissa(table, abscissa, k, powers[0], "k" if kind == "pk" else "l")
    for n in chosen:
        table.use(n, "power")

    field_unit, length_unit = power_unit(table, chosen[0], unit)
    factor, stated, meaning = 1.0, None, ""
    if kind == "pk":
        in_h = table.names[abscissa or 0].lower() == "k/h"
        k_unit = "h/Mpc" if in_h else table.units[abscissa or 0]
        if origin == "CAMB" and not length_unit:
            length_unit = "(Mpc/h)^3"
        k_factor, factor, stated = to_h_units(table, k_unit, length_unit, h, dimensions)
        k = k * k_factor
    elif length_unit:
        raise table.source.error(f"C_l cannot be in '{length_unit}'. Check the kind and the unit.")
    elif origin and _POTENTIAL.fullmatch(_heading(table, chosen[0])):
        powers = [
            _convergence(table, origin, n, k, power)
            for n, power in zip(chosen, powers, strict=True)
        ]
        meaning = " turned into the convergence's"
    elif origin:
        field_unit, factor = cmb_unit(table, origin, chosen[0], powers[0], field_unit)
    if kind == "dl":
        k, powers = k[k != 0], [power[k != 0] for power in powers]
        powers = [2 * np.pi * power / (k * (k + 1)) for power in powers]

    symbol = {"pk": "P(k)", "cl": "C_l", "dl": "D_l"}[kind]
    description = (
        f"{table.source}: {origin + ' ' if origin else ''}{symbol}, "
        f"column {' and '.join(table.names[n] for n in chosen)}{meaning}"
    )
    about = {"angular": kind != "pk", "unit": field_unit, "dimensions": stated}
    return k, [factor * power for power in powers], about | {"description": description}


def read_beam(path: FileName, *, spin: int = 0) -> ArrayFunction:
    """b_l from a table of l and b_l, or from one whose row number is l, as in healpy's files.

    With spin 2, a column for E is taken if there is one. Past the table's end it goes on as the
    Gaussian through its last rows, and never rises.
    """
    table = open_table(path)
    abscissa = _abscissa(table)
    if abscissa == 0 and not _is_named_abscissa(table, 0) and _starts_with_a_beam(table):
        abscissa = None
    column = _beam_column(table, abscissa, spin)
    ell, gain = _complete_rows(table, abscissa, [column])
    _check_abscissa(table, abscissa, ell, gain, "l or k")
    table.use(column, "beam")
    order = np.argsort(ell)
    ell, gain = ell[order], gain[order]
    if ell[0] < 0 or not np.all(np.diff(ell) > 0):
        raise table.source.error("each l must stand once, and none be negative.")
    if not 0.1 < np.abs(gain).max() < 2:
        raise table.source.error(f"b_l peaks at {np.abs(gain).max():g}. Scale it to 1.")
    back = min(np.searchsorted(ell, 0.9 * ell[-1]), len(ell) - 2)
    falls = 0 < gain[-1] < gain[back]
    rate = np.log(gain[back] / gain[-1]) / (ell[-1] ** 2 - ell[back] ** 2) if falls else 0.0

    def beam(k: Array) -> Array:
        tail = np.exp(-rate * np.maximum(np.square(k) - ell[-1] ** 2, 0))
        return np.interp(k, ell, gain) * tail

    return beam


def _starts_with_a_beam(table: Table) -> bool:
    """Whether the first column is b_l itself, as in healpy's arrays for T, E and B."""
    if _BEAM_WORDS & set(words_of(table.names[0])):
        return True
    with ledger.aside():
        first, second = (np.nan_to_num(each) for each in table.read([0, 1]))
    # Two beams fall together, while a beam falls as a small k rises.
    together = np.mean(first * second) >= first.mean() * second.mean()
    return bool(0.1 < first.max(initial=0) < 2 and np.any(np.diff(first) < 0) and together)


def _beam_column(table: Table, abscissa: int | None, spin: int) -> int:
    words = [set(words_of(name)) for name in table.names]
    others = [n for n, name in enumerate(table.names) if n != abscissa and name]
    if not others:
        raise table.source.error("it has no column for b_l, beside that of l.")
    others = [n for n in others if not words[n] & _ERROR_WORDS] or others
    polarised = [n for n in others if words[n] & _POLARISED_WORDS]
    scalar = [n for n in others if words[n] & _BEAM_WORDS and n not in polarised]
    named = (polarised if spin else []) or scalar
    # Without headings, three or four columns are healpy's T, E, B and TE.
    of_e = spin and not table.has_header and abscissa is None and len(others) in (3, 4)
    column = named[0] if named else others[1 if of_e else 0]
    if len(others) > 1 and not named:
        ledger.assumed(table.place, "beam", f"column {table.names[column]}, by its place")
    if words[column] & _WINDOW_WORDS:  # Some call b_l the window, and others its square.
        ledger.assumed(table.place, f"column {table.names[column]}", "b_l, and not its square")
    for n in (n for n in others if n != column and words[n] & _BEAM_WORDS):
        table.pass_over(n, f"the beam is {table.names[column]}")
    return column


def tracer_column(table: Table, tracer: str) -> str | None:
    """The column for ``shear`` or ``galaxies`` in a table that also has the CMB's; else None.

    The CMB's are the default for other maps, and would be silently wrong for these.
    """
    cmb = _cmb_columns(table)
    in_kelvins = any(
        quantities.kelvins_in(power_unit(table, n, None)[0] or "") for n in cmb.values()
    )
    headings = [_heading(table, n) for n in range(len(table.names))]
    own = [n for n, heading in enumerate(headings) if re.fullmatch(_OF_TRACERS[tracer], heading)]
    if len(own) == 1:
        return str(own[0] + 1)
    # healpy calls a lone spectrum TEMPERATURE, whatever it is of.
    of_cmb = (
        in_kelvins or _recognise(table, _abscissa(table), 1)[0] or ("TT" in cmb and "EE" in cmb)
    )
    if cmb and of_cmb and table.names[0].lower() != "temperature":
        raise table.source.error(
            f"its columns {', '.join(table.names[n] for n in cmb.values())} are the CMB's, and no "
            f"one column is plainly that of the {tracer}. Name the one to use with "
            "--spectrum-column."
        )
    return None


def _heading(table: Table, column: int) -> str:
    """A name with what it ends on in brackets, which CLASS uses for an index and not a unit."""
    index = table.units[column] or ""
    return (table.names[column] + (f"[{index}]" if index.isdecimal() else "")).lower()


def _convergence(table: Table, origin: str, column: int, ell: Array, power: Array) -> Array:
    """The convergence's D_l, whose C_l is (l (l + 1) / 2)^2 times that of the potential."""
    squared = ell * (ell + 1)
    if origin == "CLASS" and table.names[column].lower() != "dd":
        return power * squared**2 / 4
    # CAMB's scalar table, which has no BB, holds l^4 C_l in uK^2; the others the deflection's D_l.
    if origin == "CAMB" and "BB" not in map(str.upper, table.names):
        power = divide_or_zero(power * squared**2 / (2 * np.pi), ell**4 * CMB_MICROKELVIN**2)
    return power * squared / 4


def _abscissa(table: Table) -> int | None:
    """The column of k or l; None if the row number is l, as in healpy's files."""
    names = [simplified(name) for name in table.names]
    for n, name in enumerate(names):
        if name in _MULTIPOLES + _WAVENUMBERS:
            return n
    is_power = 0 in _cmb_columns(table).values() or re.fullmatch(r"[cd](l|ell)", names[0])
    return None if len(names) == 1 or is_power else 0


def _is_named_abscissa(table: Table, column: int) -> bool:
    return simplified(table.names[column]) in _MULTIPOLES + _WAVENUMBERS


def _check_abscissa(table: Table, column: int | None, k: Array, values: Array, symbol: str) -> None:
    """A column that is taken for l or k must look like that, and not like another curve."""
    if column is None:
        ledger.assumed(table.place, "l", "the row number from 0, since no column holds it")
        return
    name, steps = table.names[column], np.sign(np.diff(k))
    table.use(column, symbol)
    wrong = symbol == "l" and k.max() < 2
    if not _is_named_abscissa(table, column):
        ledger.assumed(table.place, symbol, f"column {name}, the first", usual=True)
        if np.any(steps < 0) and np.any(k % 1):
            # Shuffled rows turn at most steps. A spectrum turns seldom, or falls with the next.
            turns = np.mean(steps[1:] != steps[:-1]) if steps.size > 1 else 0
            ranks = np.argsort(np.argsort([k, values]))
            wrong = wrong or 0 < turns < 0.25 or np.asarray(np.corrcoef(ranks))[0, 1] > 0.5
    if wrong:
        raise table.source.error(
            f"column {name} does not look like {symbol}: it runs from {k[0]:.4g} to {k[-1]:.4g}. "
            "Add a header that names the columns, such as 'l C_l' or 'k P'; or 'TT EE BB TE' if "
            "the row number is l."
        )


def _cmb_columns(table: Table) -> dict[str, int]:
    return {
        label: n
        for label, healpy_name in _CMB_COLUMNS.items()
        for n, name in enumerate(table.names)
        if re.fullmatch(rf"([cd](l|ell))?{label.lower()}|{healpy_name}", simplified(name))
    }


def _power_columns(table: Table, abscissa: int | None, column: str | None, spin: int) -> list[int]:
    names = [simplified(name) for name in table.names]
    cmb = _cmb_columns(table)
    if column is not None:
        wanted = [part.strip() for part in column.split(",")]
        if len(wanted) > (2 if spin else 1):
            raise InputError(f"--spectrum-column {column}: one for a scalar map, two for spin 2.")
        chosen = [
            cmb[name.upper()] if name.upper() in cmb else table.index(name) for name in wanted
        ]
        if abscissa in chosen:
            raise table.source.error(f"column {column} holds k or l, not the power.")
        return chosen
    if spin and "EE" in cmb:
        return [cmb[label] for label in ("EE", "BB") if label in cmb]
    if not spin and "TT" in cmb:
        return [cmb["TT"]]
    others = [n for n, name in enumerate(names) if n != abscissa and name]
    named = [n for n in others if any(re.fullmatch(each, names[n]) for each in _POWERS.values())]
    if not others:
        raise table.source.error("it has no column for the power, beside that of k or l.")
    if len(others) == 1 and not (spin and "TT" in cmb):
        return others
    if named and not (spin and "TT" in cmb):
        return named[:1]
    if not table.has_header and not spin:
        warning = (
            f"{table.source} has no header; column 2 was taken as the power (--spectrum-column)."
        )
        ledger.assumed(table.place, "power", "column 2, since there is no header", warning=warning)
        return others[:1]
    raise table.source.error(
        f"it is not clear which column holds the power{' of E' if spin else ''}. Choose from "
        f"{', '.join(table.names[n] for n in others)} with --spectrum-column."
    )


def _complete_rows(table: Table, abscissa: int | None, chosen: list[int]) -> list[Array]:
    if abscissa is None:
        powers = table.read(chosen)
        columns = [np.arange(len(powers[0]), dtype=float), *powers]
    else:
        columns = table.read([abscissa, *chosen])
    too_few = "a spectrum needs at least two complete rows."
    # Dividing D_l by l (l + 1) leaves a NaN at l = 0, which is no loss.
    return table.complete_rows(columns, too_few, counted=columns[0] != 0)


def _recognise(table: Table, abscissa: int | None, power: int) -> tuple[str | None, str | None]:
    """The code that wrote the table and its kind, as far as its header tells them."""
    names = [simplified(name) for name in table.names]
    comments = table.comments.lower()
    if re.search(r"\[l\(l\+1\)/2pi\] c_l", comments):
        return "CLASS", "dl"
    if "number of wavenumbers equal to" in comments:
        return "CLASS", "pk"
    if " ".join(names).startswith(_CAMB_HEADERS):
        return "CAMB", "dl"
    if [name.lower() for name in table.names] == ["k/h", "p"]:
        return "CAMB", "pk"
    if abscissa is None:
        named = (kind for kind in ("cl", "dl") if re.fullmatch(_POWERS[kind], names[power]))
        return None, "cl" if names[0] == "temperature" else next(named, None)
    kinds = ["pk"] if names[abscissa] in _WAVENUMBERS else ["cl", "dl"]
    if names[abscissa] not in _MULTIPOLES + _WAVENUMBERS:
        return None, None
    return None, next((kind for kind in kinds if re.fullmatch(_POWERS[kind], names[power])), None)


def _rises_like_dl(table: Table) -> bool:
    """Users save CAMB's raw C_l under its usual header too, and those fall steeply."""
    with ledger.aside():
        ell, power = table.read([0, 1])
    low, high = power[(ell >= 2) & (ell < 6)], power[(ell >= 15) & (ell < 60)]
    return not (low.size and high.size) or np.nanmedian(high) > 0.2 * np.nanmedian(low)


def _settle_kind(
    table: Table, given: str | None, found: str | None, origin: str | None, abscissa: int | None
) -> str:
    kind = given or found
    if kind is None:
        raise table.source.error(
            "its header does not tell what kind of spectrum it is. Give --spectrum-kind pk (P "
            "against k), cl (C_l) or dl (l (l + 1) C_l / 2 pi)."
        )
    # On the flat sky k is l, so P and C_l are the same thing.
    if found and kind != found and (origin or "dl" in (kind, found)):
        raise table.source.error(
            f"its header says that it is of kind {found}, not {kind}. Leave out --spectrum-kind, "
            "or correct the header."
        )
    if abscissa is None and kind == "pk":
        raise table.source.error("P(k) needs two columns, k and the power.")
    return kind
