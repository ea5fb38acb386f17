"""Writing results, and loading them back."""

import json
import re
import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from refield.io.geometry import Geometry
from refield.io.healpix_files import FRAME_LETTERS, is_healpix, read_healpix
from refield.io.sources import FileName, Source
from refield.support import ledger
from refield.support.arrays import Array
from refield.support.errors import InputError, suggest
from refield.support.files import atomic_path, defused
from refield.support.objects import PublicObject
from refield.support.quantities import length_powers
from refield.support.version import FORMAT_VERSION, __version__

#: Columns by name: a dictionary of arrays, or an astropy ``Table``.
Columns = Any
#: One unit for all, or a unit for each name that has one.
Units = str | Mapping[str, str | None] | None
Header = Mapping[str, Any]

_MANY_CELLS = 200_000
FITS_ENDINGS = (".fits", ".fit", ".fts", ".fits.gz", ".fit.gz")
RESULT_ENDINGS = (".ecsv", ".csv", *FITS_ENDINGS)
_MOST_COLUMNS = 900  # FITS allows 999.
_ONE_CARD = 34  # Characters that fit even if all are quotes, which are doubled.


@dataclass(frozen=True)
class Result(PublicObject):
    """The contents of a file that refield wrote, as `read_result` gives them.

    Indexing by name, as in ``result["MEAN"]``, gives a map or a table. If the file holds
    only a table, it also gives that table's columns.

    Attributes
    ----------
    maps : dict of arrays
        The maps, by name.
    tables : dict
        The astropy tables, by name. The table of an ECSV file is called ``TABLE``.
    header : dict
        The version, the options, the seed and the convergence.
    geometry : Geometry or None
        Where the maps' pixels lie.
    units : dict
        The unit of each map that has one.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> geometry = rf.io.Geometry.healpix(2)
    >>> rf.io.write_maps("maps.fits", {"T": np.arange(48.0)}, geometry, units="uK")
    >>> rf.io.read_result("maps.fits").units
    {'T': 'uK'}
    """

    maps: dict[str, Array]
    tables: dict[str, Any]
    header: dict[str, Any]
    geometry: Geometry | None
    units: dict[str, str]

    def __getitem__(self, name: str) -> Any:
        columns = self.tables["TABLE"].columns if "TABLE" in self.tables else {}
        everything = {**columns, **self.tables, **self.maps}
        if name not in everything:
            raise KeyError(f"There is no '{name}'. {suggest(name, everything)}")
        return everything[name]


def write_maps(
    path: FileName,
    maps: Mapping[str, Array],
    geometry: Geometry,
    *,
    units: Units = None,
    tables: Mapping[str, Columns] | None = None,
    header: Header | None = None,
) -> None:
    """Write named maps to a FITS file, whole or not at all.

    Flat maps become image extensions with a WCS, and HEALPix maps the columns of one table.
    A map with one more leading axis is a stack: a cube, or the columns NAME_1, NAME_2 and
    so on.

    Parameters
    ----------
    path : file name
        The FITS file, which is replaced if it exists.
    maps : dict of arrays
        The maps by name, each of the geometry's shape.
    geometry : Geometry
        Where their pixels lie.
    units : str or dict
        One unit for all maps, or one for each name.
    tables : dict
        Tables by name, each a dictionary of columns.
    header : dict
        Further cards for the header.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> geometry = rf.io.Geometry.healpix(2)
    >>> rf.io.write_maps("maps.fits", {"T": np.arange(48.0)}, geometry, units="uK")
    >>> rf.io.read_result("maps.fits").header["CREATOR"]
    'refield'
    """
    for name, values in maps.items():
        if geometry.shape not in (np.shape(values), np.shape(values)[1:]):
            raise ValueError(f"{name} has shape {np.shape(values)}, not {geometry.shape}.")
    provenance = _cards(header)
    hdus = [fits.PrimaryHDU(header=provenance)]
    images = dict(maps)
    if geometry.nside:
        images = {n: v for n, v in maps.items() if v.ndim == 2 and len(v) > _MOST_COLUMNS}
        columns = {name: values for name, values in maps.items() if name not in images}
        hdus.append(_healpix_hdu(columns, geometry, units))
    for name, values in images.items():
        hdus.append(fits.ImageHDU(_storable(values), geometry.cards, name=name))
        if unit := _unit_of(name, units):
            hdus[-1].header["BUNIT"] = unit
    for hdu in hdus[1:2]:
        hdu.header.extend(provenance)  # healpy and viewers show this header, not the primary one.
    for name, columns in (tables or {}).items():
        hdus.append(_table_hdu(name, columns, None if isinstance(units, str) else units))
    _write_fits(path, hdus)


def write_table(
    path: FileName,
    columns: Columns,
    *,
    units: Units = None,
    header: Header | None = None,
    inputs: Columns = None,
) -> None:
    """Write a table, whole or not at all: as FITS or CSV if `path` ends so, else as ECSV.

    The ledger `inputs` becomes a second extension of FITS, and a line in the header of text.
    """
    from astropy.table import Table

    if str(path).lower().endswith(FITS_ENDINGS):
        hdus = [fits.PrimaryHDU(header=_cards(header)), _table_hdu("TABLE", columns, units)]
        _write_fits(path, [*hdus, _table_hdu(ledger.TABLE, inputs, None)] if inputs else hdus)
        return
    table = Table(columns, copy=False)
    table.meta = {**table.meta, **_provenance(header), **inputs_card(inputs)}
    is_csv = Path(path).suffix.lower() == ".csv"
    for name in table.colnames:
        if (unit := _unit_of(name, units)) and is_csv:
            table.rename_column(name, f"{name}[{unit}]")
        elif unit:
            table[name].unit = _astropy_unit(unit)
    options: dict[str, Any] = {"format": "ascii.ecsv"}
    if is_csv:
        table.meta = {"comments": [_csv_comment(f"{k}: {x}") for k, x in table.meta.items()]}
        for name in table.colnames:
            if table[name].dtype.kind in "SUO":
                table[name] = [defused(cell) for cell in table[name].astype(str).tolist()]
        table.rename_columns(table.colnames, [defused(name) for name in table.colnames])
        options = {"format": "ascii.csv", "comment": "# "}
    with atomic_path(path) as temporary, warnings.catch_warnings(action="ignore"):
        if is_csv or len(table) * len(table.colnames) < _MANY_CELLS or not _is_plain(table):
            table.write(temporary, **options)
        else:
            table[:0].write(temporary, **options)
            _append_rows(temporary, table)


def inputs_card(inputs: Columns) -> dict[str, str]:
    """The ledger as a card of a header, for files that hold only one table: its rows in JSON."""
    return {ledger.TABLE: json.dumps(list(zip(*inputs.values(), strict=True)))} if inputs else {}


def _is_plain(table: Any) -> bool:
    """Whether each cell is one number, or one word that needs no quotes."""
    for column in table.itercols():
        if column.ndim != 1 or hasattr(column, "mask") or column.dtype.kind not in "iufU":
            return False
        if column.dtype.kind == "U" and not all(x.isidentifier() for x in set(column.tolist())):
            return False
    return True


def _append_rows(path: Path, table: Any) -> None:
    """The rows of an ECSV file. For many, astropy takes minutes, and holds them all as text."""
    columns = [np.asarray(column) for column in table.itercols()]
    line = " ".join("%.7g" if each.dtype == np.float32 else "%s" for each in columns) + "\n"
    step = max(_MANY_CELLS // len(columns), 1)
    with path.open("a", encoding="utf-8") as file:
        for start in range(0, len(table), step):
            block = (each[start : start + step].tolist() for each in columns)
            file.writelines(line % row for row in zip(*block, strict=True))


def write_spectrum(
    path: FileName,
    k: Array,
    power: Array | tuple[Array, Array],
    *,
    angular: bool,
    unit: str | None = None,
    dimensions: int | None = 3,
) -> None:
    """Write C_l, a pair for E and B, or P(k) as text that `read_spectrum` needs no options for.

    `unit` is the field's. Lengths are in Mpc/h, or unstated if `dimensions` is None.
    """
    lengths = f"(Mpc/h)^{dimensions}" if dimensions and not angular else ""
    power_unit = f"{unit + '^2' if unit else ''} {lengths}".strip()
    names = ["C_l_EE", "C_l_BB"] if isinstance(power, tuple) else ["C_l" if angular else "P"]
    labels = ["l" if angular else "k[h/Mpc]" if lengths else "k"]
    labels += [f"{name}[{power_unit}]" if power_unit else name for name in names]
    rows = np.column_stack([k, *np.atleast_2d(power)])
    with atomic_path(path) as temporary:
        np.savetxt(temporary, rows, fmt="%.12g", header=" ".join(labels), encoding="utf-8")


@dataclass(frozen=True)
class File:
    """What a file is to hold: one of the writers above, and its arguments but for the path."""

    writer: Callable[..., None]
    arguments: dict[str, Any]

    @classmethod
    def of_maps(cls, maps: Mapping[str, Array], geometry: Geometry, **options: Any) -> "File":
        return cls(write_maps, {"maps": maps, "geometry": geometry, **options})

    @classmethod
    def of_table(cls, columns: Columns, **options: Any) -> "File":
        return cls(write_table, {"columns": columns, **options})

    def write(self, path: FileName, header: Header | None = None) -> None:
        """Write it, with these cards before its own if it has a header."""
        cards = {"header": {**(header or {}), **self.arguments.get("header", {})}}
        self.writer(path, **self.arguments | ({} if self.writer is write_spectrum else cards))


def write_files(files: Mapping[Path, File]) -> None:
    """Write several files: all of them, or none."""
    with ExitStack() as stack:
        for path, file in files.items():
            if not path.parent.is_dir():
                raise InputError(f"{path}: the folder {path.parent} does not exist.")
            file.write(stack.enter_context(atomic_path(path)))


def beside(path: Path, ending: str) -> Path:
    """The file that shares a result's name up to its ending."""
    known = (each for each in RESULT_ENDINGS if path.name.lower().endswith(each))
    return path.with_name(path.name[: len(path.name) - len(next(known, ""))] + ending)


def read_result(path: FileName) -> Result:
    """Load the maps, tables and header of a FITS or ECSV file that refield wrote.

    Parameters
    ----------
    path : file name
        A result of any release.

    Returns
    -------
    Result
        It has the `maps` and `tables` by name, the `header` with the options and the seed,
        the maps' `geometry`, and their `units`. ``result[name]`` is a map, a table or a
        column.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> geometry = rf.io.Geometry.healpix(2)
    >>> rf.io.write_maps("maps.fits", {"T": np.arange(48.0)}, geometry, units="uK")
    >>> rf.io.read_result("maps.fits")["T"].shape
    (48,)
    """
    from astropy.table import Table

    source = Source.find(path)
    if source.format() == "fits":
        with source.open_fits(scaled=True) as hdus:
            _check_version(source, hdus[0].header)
            return _read_fits(source, hdus)
    try:
        with warnings.catch_warnings(action="ignore"):
            table = Table.read(source.path, format="ascii.ecsv")
    except ValueError:
        raise source.error("this is neither FITS nor ECSV, as results are.") from None
    _check_version(source, table.meta)
    tables = {"TABLE": table}
    if rows := table.meta.pop(ledger.TABLE, None):
        tables[ledger.TABLE] = Table(ledger.as_columns(json.loads(rows)))
    return Result({}, tables, dict(table.meta), None, {})


def _read_fits(source: Source, hdus: Any) -> Result:
    from astropy.table import Table

    maps, tables, units, geometry = {}, {}, {}, None
    for hdu in hdus[1:]:
        if hdu.is_image:
            maps[hdu.name] = hdu.data.astype(hdu.data.dtype.newbyteorder("="))
            units[hdu.name] = hdu.header.get("BUNIT", "")
            if geometry is None or len(geometry.shape) > len(hdu.shape):
                geometry = Geometry.of_image(hdu.header, hdu.shape)
        elif is_healpix(hdu):
            stacks: dict[str, list[Array]] = {
                name: [] for name in hdu.header.get("STACKS", "").split()
            }
            for name in hdu.columns.names:
                values, geometry, unit = read_healpix(source, hdu, name)
                if (stem := re.sub(r"_\d+$", "", name)) in stacks:
                    stacks[stem].append(values)
                    units[stem] = unit
                else:
                    maps[name], units[name] = values, unit
            maps |= {name: np.stack(layers) for name, layers in stacks.items()}
        else:
            tables[hdu.name] = Table.read(
                hdu, unit_parse_strict="silent", mask_invalid=False
            ).copy()
    structure = ("SIMPLE", "BITPIX", "NAXIS", "EXTEND")
    header = {key: value for key, value in hdus[0].header.items() if key not in structure}
    return Result(maps, tables, header, geometry, {name: u for name, u in units.items() if u})


def _check_version(source: Source, header: Header) -> None:
    version = header.get("FORMAT")
    if header.get("CREATOR") != "refield" or not isinstance(version, int):
        raise source.error("refield did not write this file. Use read_map or read_catalogue.")
    if version > FORMAT_VERSION:
        raise source.error(f"it has format {version}, from a newer refield. Upgrade to read it.")


def _provenance(header: Header | None) -> dict[str, Any]:
    ours = {"CREATOR": "refield", "VERSION": __version__, "FORMAT": FORMAT_VERSION}
    given = {key: value for key, value in (header or {}).items() if value is not None}
    return ours | {k: v.item() if isinstance(v, np.generic) else v for k, v in given.items()}


def _cards(header: Header | None) -> fits.Header:
    cards = fits.Header()
    for key, value in _provenance(header).items():
        if not isinstance(value, int | float) or not np.isfinite(float(value)):
            value = _ascii(str(value))
        cards[key if len(key) <= 8 else f"HIERARCH {key}"] = value
    return cards


def _ascii(text: str) -> str:
    """FITS headers hold printable ASCII alone, and astropy misreads some quotes in them."""
    text = _printable(text.replace("\u00b5", "u").replace("\u03bc", "u"))
    return re.sub("'|&$" if len(text) > _ONE_CARD else "'(?= */)|&$", _escaped, text)


def _printable(text: str) -> str:
    return re.sub(r"[^ -~]", lambda match: match[0].encode("unicode_escape").decode(), text)


def _csv_comment(text: str) -> str:
    """A spreadsheet splits a comment into cells too, and none of them may be a formula."""
    start = r"([,;][ \"]*)([=@]|[+-](?![\d.e+-]*[],}]))"
    return re.sub(start, lambda found: found[1] + _escaped(found, 2), _ascii(text))


def _escaped(found: re.Match[str], group: int = 0) -> str:
    """A character as JSON spells it, so that the options can still be loaded."""
    return f"\\u{ord(found[group]):04x}"


def _unit_of(name: str, units: Units) -> str | None:
    unit = units if units is None or isinstance(units, str) else units.get(name)
    return _ascii(unit) if unit else None


def _astropy_unit(unit: str) -> Any:
    from astropy import units

    # astropy would take the h of Mpc/h for an hour, and rewrite it.
    return units.UnrecognizedUnit(unit) if length_powers(unit) else unit


def _storable(values: Array) -> Array:
    return values.astype(np.uint8) if values.dtype == bool else values


def _healpix_hdu(maps: Mapping[str, Array], geometry: Geometry, units: Units) -> Any:
    columns = []
    for name, values in maps.items():
        layers = (
            {f"{name}_{n}": v for n, v in enumerate(values, 1)}
            if values.ndim == 2
            else {name: values}
        )
        for label, layer in layers.items():
            columns.append(fits.Column(label, "D", _unit_of(name, units), array=layer))
    hdu = fits.BinTableHDU.from_columns(columns, name="MAPS")
    hdu.header.update(PIXTYPE="HEALPIX", ORDERING="RING", NSIDE=geometry.nside, INDXSCHM="IMPLICIT")
    hdu.header.update(OBJECT="FULLSKY", FIRSTPIX=0, LASTPIX=geometry.shape[0] - 1)
    if geometry.frame:
        hdu.header["COORDSYS"] = FRAME_LETTERS[geometry.frame]
    if stacks := [name for name, values in maps.items() if values.ndim == 2]:
        hdu.header["STACKS"] = " ".join(stacks)
    return hdu


def _table_hdu(name: str, columns: Columns, units: Units) -> Any:
    from astropy.table import Table

    if name == ledger.TABLE:  # The names of files and columns may be in any alphabet.
        columns = {key: [_printable(str(x)) for x in columns[key]] for key in columns.keys()}  # noqa: SIM118
    with warnings.catch_warnings(action="ignore"):
        hdu = fits.table_to_hdu(Table(columns, copy=False))
    hdu.name = name
    for column in hdu.columns:
        column.unit = _unit_of(column.name, units) or column.unit
    return hdu


def _write_fits(path: FileName, hdus: list[Any]) -> None:
    with atomic_path(path) as temporary:
        fits.HDUList(hdus).writeto(temporary, output_verify="silentfix")
