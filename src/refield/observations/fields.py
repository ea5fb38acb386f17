"""Several fields or channels on the same pixels: I, Q and U, two splits, or a list in a file."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from refield.io.alignment import align
from refield.io.configs import read_config
from refield.io.maps import MapLike
from refield.io.sky_survey import read_redshift_distributions
from refield.io.sources import Source
from refield.io.spectra import SpectrumTable, read_cross_spectrum
from refield.io.tables.formats import is_catalogue, open_table
from refield.model.channel import Channel, channels_on_space, fields_of
from refield.observations.counts import count_map, holds_shapes
from refield.observations.map_reading import read_maps, stokes_sources
from refield.observations.maps import SkyMap
from refield.observations.options import SpectraOptions, SpectrumOptions
from refield.observations.polarisation import StokesFrame
from refield.observations.shared_noise import Sample, with_shared_noise
from refield.observations.shear import Shear
from refield.observations.sky import ResultMap, Sky
from refield.spaces.arguments import checked
from refield.spectra.matrix import (
    POLARISATION,
    CrossTable,
    SpectrumMatrix,
    component_names,
)
from refield.support.arrays import Array
from refield.support.errors import InputError, warn
from refield.support.files import is_file_name
from refield.support.ledger import accounted
from refield.support.quantities import unit_factor

_SOURCE_KEYS = ("map", "maps", "catalogue", "catalog", "file")
_CROSS_KEYS = ("cross_noise", "cross_mask", "cross_beam")
_GREATEST_OFFSET = 0.05  # Pixels.


@checked(data=channels_on_space, cross=channels_on_space, channels=channels_on_space)
@dataclass(frozen=True)
class SkyFields(Sky):
    """Several maps of correlated fields, such as I, Q and U, with all their spectra.

    `from_files` reads them as the commands do.

    Parameters
    ----------
    data : sequence of Channel
        A channel for each map, or for each pair of maps of spin 2. The attribute `data`
        then holds all their maps along one axis.
    space : Grid, Sphere or PlateCarree
        The pixels, which all the maps share.
    spectrum : dict
        The auto and cross spectra, as functions of k or l. A key names one component or
        two, as in ``"TE"`` or ``("a", "b")``.
    unit : str
        The unit of the data, which labels the results and their pictures.
    cross : sequence of Channel
        The same channels once more, with independent noise, for cross spectra that are free
        of noise bias.
    periodic : bool
        If false, a grid is padded so that opposite edges are independent.
    pixel_window : bool
        If true, pixels are averages of the sky and not samples of it, and the finer sky that
        they alias is allowed for. By default it is true on HEALPix alone.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((16, 16), size=50.0)
    >>> auto = rf.spectra.matern(amplitude=100.0, knee=0.2, index=-3)
    >>> spectra = {"a": auto, "b": auto, ("a", "b"): lambda k: 0.7 * auto(k)}
    >>> fields = rf.mocks.correlated_fields(grid, {"a": 0, "b": 0}, spectra, rng=rng)
    >>> noisy = {name: x + rng.normal(0, 0.1, x.shape) for name, x in fields.items()}
    >>> channels = [rf.Channel(x, field=name, noise=0.1) for name, x in noisy.items()]
    >>> observation = rf.observations.SkyFields(channels, grid, spectra, periodic=True)
    >>> rf.methods.run("wiener", observation)["MEAN_A"].shape
    (16, 16)
    """

    names_fields = True

    _: KW_ONLY
    cross: Sequence[Channel] = field(default=(), repr=False)
    periodic: bool = False
    pixel_window: bool | None = None
    channels: Sequence[Channel] = field(default=(), repr=False)
    #: Whether the spectra between different components are wanted.
    crossed: bool = True
    #: How each field of spin 2 was turned from its file, and the unit of each field.
    frames: Mapping[str, StokesFrame] = field(default_factory=dict, repr=False)
    units: Mapping[str, str | None] = field(default_factory=dict, repr=False)
    #: What each field is, as SACC names it.
    kinds: Mapping[str, str] = field(default_factory=dict, repr=False)
    #: z and n(z), for those fields of galaxies that have them.
    distributions: Mapping[str, tuple[Array, Array]] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        channels = self.channels or tuple(self.data)
        self._set(channels=channels, space=self.space.with_spin(0))
        fields_of([*channels, *self.cross], self.space)
        shape = (-1, *self.space.pixel_shape)
        self._set(data=np.concatenate([np.reshape(each.data, shape) for each in channels]))
        self._fill_in_defaults()

    @classmethod
    def from_files(cls, *sources: MapLike, **options: Any) -> Self:
        """Read what ``refield bandpowers`` reads with ``--stokes``, ``--cross`` or ``--fields``.

        Parameters
        ----------
        *sources : file name or array
            One map, two maps of a spin-2 field, or a catalogue. With `fields` there is none.
        **options
            Those of `SkyMap.from_files`, with `stokes`, `fields` (a YAML file, or the dictionary
            that it would hold), `cross`, `cross_noise`, `cross_mask` and `cross_beam`. A catalogue
            with redshift bins also takes those of `Shear.from_catalogue`.

        Returns
        -------
        SkyFields
            A channel for each map. Its `fields` gives the name and the spin of each field.
        """
        observation = read_sky(*sources, **options)
        if not isinstance(observation, cls):
            raise InputError("These are the data of one field. Read them as a SkyMap, or as Shear.")
        return observation

    @property
    def fields(self) -> dict[str, int]:
        """The spin of each field."""
        return fields_of(self.channels, self.space)

    @property
    def mask(self) -> Array:
        """Where the first channel has data."""
        first = self.channels[0]
        keep = np.isfinite(first.data) & (True if first.mask is None else first.mask > 0)
        return keep.reshape(-1, *self.space.pixel_shape)[0]

    @property
    def model(self) -> dict[str, Any]:
        """The keywords that the joint estimators share."""
        return {"periodic": self.periodic, "pixel_window": self.pixel_window}

    @property
    def spectra(self) -> SpectrumMatrix:
        """The spectra, as a matrix among the fields' components."""
        return SpectrumMatrix(self.fields, self.spectrum)

    def result_maps(self, names: list[str]) -> list[ResultMap]:
        labels = ["I" if name == "T" else name.upper() for name in names]
        return [
            ResultMap(n, f"_{label}", f"map_{name}", self.unit_of(name))
            for n, (name, label) in enumerate(zip(names, labels, strict=True))
        ]

    def field_of(self, name: str) -> str:
        """The field of a component, or of a map."""
        return name if name in self.fields else name[:-2] or POLARISATION

    def unit_of(self, name: str) -> str | None:
        """The unit of a component, or of a map."""
        return self.units.get(self.field_of(name), self.unit)


@dataclass(frozen=True)
class _Part:
    """A map that was read, the factors on the fields that it sees, and its TE if it is of I."""

    map: SkyMap
    sees: dict[str, float]
    te: tuple[CrossTable, str | None] | None = None
    #: The galaxies, if it was made from a catalogue.
    sample: Sample | None = None


@accounted(SpectraOptions)
def read_sky(*sources: MapLike, **options: Any) -> SkyMap | SkyFields:
    """One field or several, as the commands ``wiener`` and ``bandpowers`` read them."""
    given = SpectraOptions.checked(options, "The maps")
    if not given.cross:
        given.ignore(" ".join(_CROSS_KEYS), "there is no --cross")
    if given.fields is not None:
        if sources or given.cross:
            raise InputError("--fields lists all the maps. Leave out MAP and --cross.")
        return _read_list(given)
    if not sources:
        raise InputError("Give a map, or a list of them with --fields.")
    parts = _read_parts(sources, given)
    if given.cross:
        return _gather(*_with_splits(parts, sources, given), crossed=bool(given.stokes))
    if len(parts) == 1 and given.stokes != "QU":
        return parts[0].map
    return _gather(parts)


def _read_parts(sources: Sequence[MapLike], given: SpectraOptions, name: str = "") -> list[_Part]:
    """The maps of one entry. Without a `name`, they see the fields that such maps usually do."""
    parts = _read_catalogue_or_maps(sources, given, name)
    if given.nz is None:
        return parts
    distributions = read_redshift_distributions(given.nz, len(parts))
    return [
        replace(part, map=replace(part.map, redshifts=each))
        for part, each in zip(parts, distributions, strict=True)
    ]


def _read_catalogue_or_maps(
    sources: Sequence[MapLike], given: SpectraOptions, name: str
) -> list[_Part]:
    if len(sources) == 1 and not given.stokes and _is_catalogue(sources[0]):
        table = open_table(sources[0])
        if holds_shapes(table, given.columns):
            bins = Shear.in_bins(table, given).items()
            return [_Part(x, {(name or "shear") + label: 1.0}, None, y) for label, (x, y) in bins]
        contrast, sample = count_map(table, given)
        return [_Part(contrast, {name or "galaxies": 1.0}, None, sample)]
    if given.nside or given.columns:
        raise InputError("--nside and --columns are for a catalogue, but maps were given.")
    if given.stokes is None:
        observation = SkyMap(**read_maps(sources, given)).flipped(given.flip_e1, given.flip_e2)
        return [
            _Part(observation, {name or (POLARISATION if observation.space.spin else "T"): 1.0})
        ]

    columns = (given.spectrum_column or "").split(",") if given.stokes == "IQU" else []
    parts = []
    for letters in {"IQU": ("I", "QU")}.get(given.stokes, (given.stokes,)):
        own = given
        if any(columns):
            chosen = ",".join(columns[:1] if letters == "I" else columns[1:3])
            own = given.model_copy(update={"spectrum_column": chosen or None})
        observation = SkyMap(**read_maps(stokes_sources(sources, letters), own, whole=given.stokes))
        field = (name and f"{name}_") + "T" if letters == "I" else name or POLARISATION
        if letters == "QU":
            observation = observation.flipped(given.flip_e1, given.flip_e2)
        parts.append(_Part(observation, {field: 1.0}))
    if given.stokes == "IQU" and is_file_name(given.spectrum):
        te = _read_cross(given, columns[3] if columns[3:] else "TE", parts[0].map)
        parts[0] = replace(parts[0], te=te)
    return parts


def _is_catalogue(source: MapLike) -> bool:
    return not isinstance(source, np.ndarray) and is_catalogue(source)


def _read_cross(
    given: SpectrumOptions, column: str | None, like: SkyMap
) -> tuple[CrossTable, str | None] | None:
    options: dict[str, Any] = {"kind": given.spectrum_kind, "unit": given.spectrum_unit}
    options |= {"h": given.little_h, "dimensions": len(like.space.pixel_shape)}
    return read_cross_spectrum(given.spectrum, column, **options)


def _with_splits(
    parts: list[_Part], sources: Sequence[MapLike], given: SpectraOptions
) -> tuple[list[_Part], list[_Part]]:
    """The first split and the second. Noise that is not stated is taken from their difference."""
    others = list(given.cross or ())
    if len(sources) == 2 and len(others) == 1:
        others = stokes_sources(others, "QU")
    if len(others) != len(sources) or any(map(_is_catalogue, (*sources, *others))):
        raise InputError("--cross takes one map for each map of the first split, and no catalogue.")
    own = {key.removeprefix("cross_"): getattr(given, key) for key in _CROSS_KEYS}
    second = _read_parts(
        others, given.model_copy(update={k: x for k, x in own.items() if x is not None})
    )
    _require_same_pixels([*parts, *second])
    for n, (a, b) in enumerate(zip(parts, second, strict=True)):
        b = replace(b, map=b.map.in_unit(a.map.unit))
        difference = (a.map.data - b.map.data)[..., a.map.mask & b.map.mask]
        if difference.size and not difference.any():
            raise InputError("--cross is the same map. It needs one with independent noise.")
        if a.map.noise is None or b.map.noise is None:
            if difference.size < 10:
                raise InputError(
                    "The splits do not overlap, so their noise is needed. Give --noise."
                )
            sigma = float(difference.std()) / np.sqrt(2)
            a, b = (
                x if x.map.noise is not None else replace(x, map=replace(x.map, noise=sigma))
                for x in (a, b)
            )
        parts[n], second[n] = a, b
    return parts, second


def _read_list(given: SpectraOptions) -> SkyFields:
    listed, folder = given.fields, Path()
    if not isinstance(listed, Mapping):
        folder, listed = Source.find(listed).path.parent, read_config(listed)
    listed = _beside(dict(listed), folder)
    tables, entries = listed.pop("spectra", None) or {}, listed.pop("fields", None)
    entries, shared = (listed, {}) if entries is None else (entries, _keywords(listed))
    if isinstance(entries, list):
        entries = {each.get("name"): each for each in entries if isinstance(each, dict)}
    if not isinstance(entries, dict) or not entries or not isinstance(tables, dict):
        raise InputError(
            "--fields: list each field by its name, with its map and options below it."
        )
    defaults = {key: getattr(given, key) for key in given.model_fields_set - {"fields"}} | shared
    parts = [
        part for name, entry in entries.items() for part in _read_entry(str(name), entry, defaults)
    ]

    spectra: dict[Any, Any] = {}
    observation = _gather(parts)
    for key, entry in tables.items():
        entry = _keywords(entry) if isinstance(entry, dict) else {"spectrum": entry}
        entry = {
            f"spectrum_{k}" if k in ("column", "kind", "unit") else k: x for k, x in entry.items()
        }
        shared = {k: x for k, x in defaults.items() if k in SpectrumOptions.model_fields}
        options = SpectrumOptions.checked(shared | entry, f"The spectrum {key}")
        if options.spectrum is None:
            raise InputError(f"--fields: give the file of the spectrum {key}, as 'spectrum'.")
        names = tuple(str(key).replace("_x_", " x ").split(" x "))
        if len(names) == 1 and key in observation.fields:
            table = options.table(
                dimensions=len(observation.space.pixel_shape), spin=observation.fields[key]
            )
            unit = observation.units[key]
            spectra |= _autos(
                key, observation.fields[key], table.in_unit(unit) if table and unit else table
            )
        elif found := _read_cross(options, options.spectrum_column, parts[0].map):
            if len(names) == 1:  # Two components, as in TE, or the auto spectrum of one.
                names = tuple(key) if len(str(key)) == 2 else 2 * names
            cross = _in_units(*found, [observation.unit_of(x) for x in names])
            # The table is the sky's, whose B has the other sign on a mirrored map.
            sign = np.prod([observation.signs.get(x, 1.0) for x in names])
            spectra[names] = replace(cross, power=sign * cross.power)
    return replace(observation, spectrum=(observation.spectrum or {}) | spectra or None)


def _read_entry(name: str, entry: Any, defaults: dict[str, Any]) -> list[_Part]:
    try:
        options = _keywords(entry) if isinstance(entry, dict) else {"map": entry}
        found = [options.pop(key) for key in _SOURCE_KEYS if key in options]
        if len(found) != 1:
            raise InputError("give its file as 'map' or 'catalogue', or two files as 'maps'.")
        if misplaced := options.keys() & {"fields", "cross", *_CROSS_KEYS}:
            raise InputError(f"'{misplaced.pop()}' cannot be given for one field.")
        sees, kind = options.pop("sees", None), options.pop("kind", None)
        options.pop("name", None)
        given = SpectraOptions.checked(defaults | options, "It")
        sources = found[0] if isinstance(found[0], list) else found
        if not 1 <= len(sources) <= 2:
            raise InputError("'maps' are two files: Q and U, or g1 and g2.")
        if len(sources) == 2 or not _is_catalogue(sources[0]):
            given = given.model_copy(update=dict.fromkeys({"nside", "columns"} - options.keys()))
        # Stokes parameters are those of one sky, unless they say otherwise.
        own = sees if isinstance(sees, str) else "" if given.stokes else name
        parts = _read_parts(sources, given, own)
        if isinstance(sees, dict):
            if len(parts) > 1 or not all(isinstance(x, int | float) for x in sees.values()):
                raise InputError("'sees' gives a number for each field, for one map or one pair.")
            parts = [_Part(parts[0].map, {str(key): float(x) for key, x in sees.items()})]
    except InputError as error:
        raise InputError(f"--fields, {name}: {error}") from None
    return [replace(x, map=replace(x.map, kind=str(kind or x.map.kind))) for x in parts]


def _keywords(entry: Mapping[Any, Any]) -> dict[str, Any]:
    """The options of an entry, whose keys may be spelt as flags are."""
    options = {str(key).lstrip("-").replace("-", "_"): value for key, value in entry.items()}
    if "no_pixel_window" in options:
        options["pixel_window"] = not options.pop("no_pixel_window")
    return options


def _beside(value: Any, folder: Path) -> Any:
    """`value`, with `folder` put before each name of a file that lies in that folder."""
    if isinstance(value, dict):
        return {
            key: x if key in ("sees", "name") else _beside(x, folder) for key, x in value.items()
        }
    if isinstance(value, list):
        return [_beside(each, folder) for each in value]
    there = isinstance(value, str) and Source.split(str(folder / value)).is_file()
    return str(folder / value) if there else value


def _gather(parts: list[_Part], cross: Sequence[_Part] = (), *, crossed: bool = True) -> SkyFields:
    """The maps as one observation. A field's first map gives its spectrum, unit and frame."""
    _require_same_pixels(parts)
    first, owners = parts[0].map, dict[str, SkyMap]()
    for part in parts:
        owners = dict.fromkeys(part.sees, part.map) | owners
    spectra: dict[Any, Any] = {}
    for n, part in reversed(list(enumerate(parts))):
        (name, *others), observation = part.sees, part.map
        if observation.table and not others and part.sees[name] == 1:
            unit = owners[name].unit
            spectra |= _autos(
                name,
                observation.space.spin,
                observation.table.in_unit(unit) if unit else observation.table,
            )
            if part.te:
                (partner,) = parts[n + 1].sees
                spectra[name, partner] = _in_units(*part.te, [unit, owners[partner].unit])

    def channel(part: _Part) -> Channel:
        return part.map.in_unit(owners[next(iter(part.sees))].unit).as_channel(part.sees)

    units = {name: each.unit for name, each in owners.items()}
    notes = [line for part in (*parts, *cross) for line in part.map.notes]
    polarised = len(parts) > 1 and {"T", POLARISATION} <= owners.keys()
    if polarised and spectra and not any(x.te for x in parts):
        warn("The spectrum has no column TE, so T and E start out as uncorrelated.")
    channels, sharing = with_shared_noise(
        [channel(part) for part in parts],
        [part.sample for part in parts],
        [" and ".join(part.sees) for part in parts],
    )
    return SkyFields(
        channels,  # type: ignore[arg-type]
        first.space,
        spectra or None,
        cross=[channel(part) for part in cross],
        periodic=first.periodic,
        pixel_window=any(part.map.pixel_window for part in parts),
        crossed=crossed,
        frames={name: each.frame for name, each in owners.items() if each.frame},
        units=units,
        kinds={name: each.kind for name, each in owners.items()},
        distributions={name: x.redshifts for name, x in owners.items() if x.redshifts},
        table=next((part.map.table for part in parts if part.map.table), None),
        curvature=first.curvature,
        geometry=first.geometry,
        unit=first.unit if len(set(units.values())) == 1 else None,
        notes=tuple(dict.fromkeys(notes + sharing)),
    )


def _require_same_pixels(parts: Sequence[_Part]) -> None:
    first = parts[0].map
    for part in parts[1:]:
        other, name = part.map, " and ".join(part.sees)
        frames = {first.geometry.frame, other.geometry.frame} - {None}
        if other.space.pixel_shape != first.space.pixel_shape or len(frames) > 1:
            raise InputError(
                f"All maps need the same pixels, but one of {name} is {other.geometry} "
                f"({other.geometry.frame or 'no frame'}), and the first is {first.geometry} "
                f"({first.geometry.frame or 'no frame'})."
            )
        if not first.space.curved and not _coincide(first, other):
            raise InputError(
                f"The flat map of {name} does not lie on the pixels of the first. Reproject it, "
                "or bin catalogues with --nside."
            )
        differs = [
            key
            for key in ("periodic", "pixel_window")
            if getattr(first, key) != getattr(other, key)
        ]
        if differs and not (differs == ["pixel_window"] and not first.space.curved):
            raise InputError(f"All maps need the same '{differs[0]}', but that of {name} differs.")


def _coincide(first: SkyMap, other: SkyMap) -> bool:
    if first.space.with_spin(0) != other.space.with_spin(0):
        return False
    if bool(first.geometry.frame) != bool(other.geometry.frame):  # One does not say where it lies.
        return True
    order = np.arange(first.space.pixel_count).reshape(first.space.pixel_shape)
    try:
        aligned = align(order, other.geometry, first.geometry, tolerance=_GREATEST_OFFSET)
    except InputError:
        return False
    return np.array_equal(aligned, order)  # A flipped map would have another sign of U and of B.


def _autos(name: str, spin: int, table: SpectrumTable | None) -> dict[str, Any]:
    if table is None:
        raise InputError(f"Give the file of the spectrum of {name}.")
    both = zip(component_names(name, spin), (table.spectrum, table.b_spectrum), strict=False)
    return {component: spectrum for component, spectrum in both if spectrum}


def _in_units(table: CrossTable, stated: str | None, units: Sequence[str | None]) -> CrossTable:
    """A cross spectrum for two fields in these `units`, from a table in `stated` squared."""
    factor = np.prod([unit_factor(stated, unit) for unit in units if stated and unit])
    return CrossTable(table.k, table.power * factor)
