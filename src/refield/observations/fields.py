"""Several fields or channels on the same pixels: I, Q and U, two splits, or a list in a file."""

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Self

import numpy as np

from refield.estimators.shear.kaiser_squires import observed_shear
from refield.io.alignment import align
from refield.io.maps import Map, MapLike
from refield.io.sky_survey import read_redshift_distributions
from refield.io.spectra import SpectrumTable, read_cross_spectrum
from refield.io.tables.formats import is_catalogue, open_table
from refield.model.channel import Channel, channels_on_space, fields_of
from refield.observations.counts import count_map, holds_shapes
from refield.observations.field_lists import CROSS_KEYS, Entry, read_field_list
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
    map_names,
)
from refield.support import ledger
from refield.support.arrays import Array, divide_or_zero
from refield.support.errors import InputError, suggest, warn
from refield.support.files import is_file_name
from refield.support.ledger import accounted
from refield.support.quantities import unit_factor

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
        _require_distinct_labels(fields_of([*channels, *self.cross], self.space))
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
        return [
            ResultMap(n, f"_{_label(name)}", f"map_{name}", self.unit_of(name))
            for n, name in enumerate(names)
        ]

    def field_of(self, name: str) -> str:
        """The field of a component, or of a map."""
        return name if name in self.fields else name[:-2] or POLARISATION

    def unit_of(self, name: str) -> str | None:
        """The unit of a component, or of a map."""
        return self.units.get(self.field_of(name), self.unit)


def _label(name: str) -> str:
    """What follows MEAN_ in the name of a map. FITS knows neither letter case nor Greek."""
    spelt = (x if x.isascii() else unicodedata.name(x, "_").split()[-1] for x in _unaccented(name))
    return "I" if name == "T" else "".join(spelt).upper()


def _unaccented(name: str) -> str:
    return "".join(x for x in unicodedata.normalize("NFKD", name) if not unicodedata.combining(x))


def _require_distinct_labels(fields: Mapping[str, int]) -> None:
    owners: dict[str, str] = {}
    for name, spin in fields.items():
        for label in map(_label, {*component_names(name, spin), *map_names(name, spin)}):
            if owners.setdefault(label, name) != name:
                raise InputError(
                    f"The fields '{owners[label]}' and '{name}' would both be stored as {label}. "
                    "Rename one."
                )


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
        given.ignore(" ".join(CROSS_KEYS), "there is no --cross")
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
            _check_signs([shear for _, (shear, _) in bins])
            return [_Part(x, {(name or "shear") + label: 1.0}, None, y) for label, (x, y) in bins]
        contrast, sample = count_map(table, given)
        return [_Part(contrast, {name or "galaxies": 1.0}, None, sample)]
    if given.nside or given.columns:
        raise InputError("--nside and --columns are for a catalogue, but maps were given.")
    if given.stokes is None:
        observation = SkyMap(**read_maps(sources, given)).flipped(given.flip_e1, given.flip_e2)
        if observation.space.spin and not observation.frame:  # Else a convention gives the signs.
            _check_signs([observation])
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


def _check_signs(bins: Sequence[SkyMap]) -> None:
    """Warn, as mass maps do, if g2 seems to have the wrong sign. Redshift bins are averaged."""
    weights = np.array([each.mask / _variance_of(each) for each in bins])
    total = weights.sum(axis=0)
    shear = sum(np.nan_to_num(each.data) * w for each, w in zip(bins, weights, strict=True))
    noise = np.sqrt(divide_or_zero(1.0, total))
    observed_shear(divide_or_zero(shear, total), bins[0].space, total > 0, noise)


def _variance_of(shear: SkyMap) -> Array | float:
    """That of each pixel, or 1 if it is not known to be above 0 wherever there are data."""
    if shear.noise is None:
        return 1.0
    variance = np.where(shear.mask, np.mean(shear.noise**2, axis=0), 1.0)
    return variance if variance.all() else 1.0


def _is_catalogue(source: MapLike) -> bool:
    return not isinstance(source, np.ndarray | Map) and is_catalogue(source)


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
    if given.cross_noise is not None and given.noise2 is not None:
        warn(
            "--cross-noise replaces only --noise, so the second split keeps --noise2. To set both, "
            "leave out --noise2 and give files that hold a map for each Stokes parameter."
        )
    own = {key.removeprefix("cross_"): getattr(given, key) for key in CROSS_KEYS}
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
    listed = read_field_list(given)
    # The options for all entries that one of them has taken, and the lmax that each asks for.
    taken, limits, parts = set[str](), dict[str, int | None](), list[_Part]()
    for entry in listed.entries:
        try:
            shared = _shared_with(entry, listed.shared)
            options = SpectraOptions.checked(shared | entry.options, "its options")
            ledger.settle(shared | entry.options)
            own = _read_entry(entry, options)
        except InputError as error:
            raise InputError(f"--fields, {entry.name}: {error}") from None
        if "spectrum" in entry.options:
            _warn_of_spare_spectrum(entry.name, own, parts)
        parts += own
        taken |= shared.keys()
        limits[entry.name] = options.lmax
    first, *others = limits.values()
    if set(others) - {None, first}:
        raise InputError("--fields: all maps share one lmax. Give it at the top of the list.")

    spectra: dict[Any, Any] = {}
    observation = _gather(parts)
    for key, own_options in listed.spectra.items():
        keys = SpectrumOptions.model_fields.keys() & listed.shared.keys() - own_options.keys()
        shared = {name: listed.shared[name] for name in keys}
        taken |= keys
        how = SpectrumOptions.checked(shared | own_options, f"The spectrum {key}")
        found = _read_listed_spectrum(key, how, observation, parts[0].map)
        if found.keys() & spectra.keys():
            raise InputError(f"--fields: the spectrum {key} is given twice, by different names.")
        spectra |= found
    for key in sorted(listed.shared.keys() - taken):
        reason = "each entry of the list has its own, or has no use for it"
        flag = f"--{key.replace('_', '-')}"
        warning = f"{flag} was ignored: {reason}."
        ledger.passed_over(ledger.OPTIONS, "option", flag, reason, warning=warning)
    return replace(observation, spectrum=(observation.spectrum or {}) | spectra or None)


def _shared_with(entry: Entry, shared: dict[str, Any]) -> dict[str, Any]:
    """Those of the options for all entries that apply to this one."""
    is_map = len(entry.sources) == 2 or not _is_catalogue(entry.sources[0])
    left_out = {*entry.options, *(("nside", "columns") if is_map else ())}
    return {key: value for key, value in shared.items() if key not in left_out}


def _read_entry(entry: Entry, given: SpectraOptions) -> list[_Part]:
    # Stokes parameters are those of one sky, unless they say otherwise.
    parts = _read_parts(entry.sources, given, entry.field or ("" if given.stokes else entry.name))
    if entry.sees:
        if len(parts) > 1:
            raise InputError("'sees' gives a number for each field, for one map or one pair.")
        parts = [replace(parts[0], sees=entry.sees, sample=None)]
    return [replace(x, map=replace(x.map, kind=entry.kind or x.map.kind)) for x in parts]


def _warn_of_spare_spectrum(name: str, own: list[_Part], earlier: list[_Part]) -> None:
    """A field's spectrum is that of the first map which sees it alone."""
    for part in (each for each in own if each.map.table):
        assert part.map.table is not None
        tables = [x.map.table for x in earlier if x.sees == part.sees and x.map.table]
        if list(part.sees.values()) != [1]:
            reason = "it sees no field alone. Give the fields' spectra under 'spectra'"
        elif tables and tables[0].description != part.map.table.description:
            reason = "an earlier entry has given that of its field"
        else:
            continue
        warning = f"--fields, {name}: its spectrum was ignored: {reason}."
        ledger.passed_over(ledger.OPTIONS, "option", f"spectrum of {name}", reason, warning=warning)


def _read_listed_spectrum(
    key: str, options: SpectrumOptions, observation: SkyFields, like: SkyMap
) -> dict[Any, Any]:
    """What a key under ``spectra`` stands for, by the names of its components."""
    if not is_file_name(options.spectrum) and not isinstance(options.spectrum, SpectrumTable):
        raise InputError(f"--fields: give the file of the spectrum {key}, as 'spectrum'.")
    fields = observation.fields
    if key in fields:
        table = options.table(dimensions=len(observation.space.pixel_shape), spin=fields[key])
        unit = observation.units[key]
        return _autos(key, fields[key], table.in_unit(unit) if table and unit else table)
    known = {*fields, *(name for item in fields.items() for name in component_names(*item))}
    names = tuple(key.replace("_x_", " x ").split(" x "))
    if len(names) == 1:  # The auto spectrum of a component, or two components as in TE.
        names = tuple(key) if len(key) == 2 and key not in known else 2 * names
    for name in (name for name in names if name not in known or len(names) != 2):
        raise InputError(
            f"--fields: there is no spectrum '{key}'. Name a field, or two as 'a x b'. "
            f"{suggest(name, known)}"
        )
    if not (found := _read_cross(options, options.spectrum_column, like)):
        raise InputError(f"--fields: {options.spectrum} has no column TE for the spectrum {key}.")
    cross = _in_units(*found, [observation.unit_of(x) for x in names])
    # The table is the sky's, whose B has the other sign on a mirrored map.
    sign = np.prod([observation.signs.get(x, 1.0) for x in names])
    return {names: replace(cross, power=sign * cross.power)}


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
