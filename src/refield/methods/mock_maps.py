"""The mocks of ``--covariance-mocks``: lognormal ones, or a user's files read as the data were."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from refield.estimators.bandpowers.mock_covariance import GivenMocks, LognormalMocks
from refield.io.maps import Map, aligned, read_as_stored
from refield.io.sources import FileName, Source
from refield.methods.theories import may_be_sky, numbers_for
from refield.model.channel import Channel
from refield.observations.map_reading import stokes_sources
from refield.observations.sky import Sky
from refield.spectra.shear import lognormal_shift, redshift_of_sources
from refield.support.arrays import Array
from refield.support.digests import digest_of, file_digest, files_matching
from refield.support.errors import InputError, warn
from refield.support.files import is_file_name
from refield.support.quantities import unit_factor

# So many mocks give each error to 3.5%. With so many for each band power, the corrections for
# their number widen the errors of parameters by 5% at most.
_USUAL_MOCKS, _MOCKS_A_BAND = 400, 20
_FLAG = "--covariance-mocks"


def mocks_for(
    sky: Sky, given: Any, count: int | None, shift: Any, size: int, rng: np.random.Generator
) -> GivenMocks | LognormalMocks:
    """The source of mocks that the options ask for, for so many band powers."""
    if isinstance(given, str) and given == "lognormal":
        # A density contrast is above -1.
        shifts = {name: 1.0 for name, kind in sky.kinds.items() if kind == "galaxy_density"}
        if shift is not None:
            shifts = dict(
                zip(sky.fields, numbers_for(list(sky.fields), shift, "--shift"), strict=True)
            )
        if not all(shifts.values()):
            raise InputError(f"--shift {shift}: a lognormal field needs a shift above 0.")
        usual = _shifts_of_lensing(sky) if may_be_sky(sky.space) else {}
        count = count or max(_USUAL_MOCKS, _MOCKS_A_BAND * size)
        return LognormalMocks(count, rng, shifts, usual)
    if shift is not None:
        warn("--shift was ignored: it is that of lognormal mocks.")
    mocks = _files(given) if is_file_name(given) else [[each] for each in given]
    if count and count > len(mocks):
        raise InputError(f"--mock-count is {count}, but there are only {len(mocks)} mocks.")
    return GivenMocks(count or len(mocks), lambda number: _read(sky, mocks[number]))


def _shifts_of_lensing(sky: Sky) -> dict[str, float]:
    """Those of the fields whose spectrum is as strong as the convergence of some redshift."""
    shifts, spectra = {}, sky.spectra
    for name, component in spectra.first.items():
        spectrum = spectra.autos[component]
        if callable(spectrum) and (redshift := redshift_of_sources(spectrum)):
            shifts[name] = lognormal_shift(redshift)
    return shifts


def digest_of_mocks(given: Any) -> str:
    """That of the files which the option names; empty if it names none."""
    if not is_file_name(given) or given == "lognormal":
        return ""
    return digest_of([file_digest(Source.split(x).path) for files in _files(given) for x in files])


def _files(patterns: FileName) -> list[list[Any]]:
    """The files of each mock, from patterns with commas between them."""
    lists = []
    for pattern in str(patterns).split(","):
        try:
            lists.append([str(path) for path in files_matching(pattern, _FLAG)])
        except InputError:
            # Brackets at the end name a part of each file, unless they belong to the pattern.
            if not (source := Source.split(pattern)).parts:
                raise InputError(
                    f"{_FLAG} {pattern}: there is no such file. Give lognormal, or a pattern in "
                    "quotes, such as 'mocks/*.fits'."
                ) from None
            parts = "".join(f"[{part}]" for part in source.parts)
            lists.append([f"{path}{parts}" for path in files_matching(source.path, _FLAG)])
    if len({len(each) for each in lists}) > 1:
        counts = " and ".join(str(len(each)) for each in lists)
        raise InputError(
            f"{_FLAG}: the patterns match {counts} files. Each mock needs one of each."
        )
    return [list(files) for files in zip(*lists, strict=True)]


def _read(sky: Sky, sources: Sequence[Any]) -> list[Array]:
    """The data of each channel, from a source for each map, or for each split."""
    channels = [*sky.channels, *sky.cross]
    sizes = [1 + each.spin_on(sky.space) // 2 for each in channels]
    splits = 2 if sky.cross else 1
    if len(sources) == sum(sizes):
        maps = [read_as_stored(each) for each in sources]
    elif len(sources) in (1, splits):
        maps = [
            x for each in sources for x in _maps_in(sky, each, sizes[: len(sizes) // len(sources)])
        ]
    else:
        raise InputError(
            f"{_FLAG}: the data are {sum(sizes)} maps, but there are {len(sources)} patterns. Give "
            "one for each map, or one for files that hold them all."
        )
    ends = np.cumsum(sizes)
    return [
        _as_channel(sky, channel, maps[end - size : end])
        for channel, size, end in zip(channels, sizes, ends, strict=True)
    ]


def _maps_in(sky: Sky, source: Any, sizes: list[int]) -> list[Map]:
    """All maps of one file or array: Stokes parameters, or maps along a first axis."""
    letters = {(2,): "QU", (1, 2): "IQU"}.get(tuple(sizes))
    if letters and sky.kinds.get("P", "").startswith("cmb"):
        return [read_as_stored(each) for each in stokes_sources([source], letters)]
    whole, shape = read_as_stored(source), sky.space.pixel_shape
    if whole.values.shape != (sum(sizes), *shape):
        raise InputError(
            f"{whole.source}: a mock needs {sum(sizes)} maps of the shape {shape}, not "
            f"{whole.values.shape}. Give a pattern for each map, with commas between them."
        )
    return [Map(values, sky.geometry, whole.unit, whole.source) for values in whole.values]


def _as_channel(sky: Sky, channel: Channel, maps: list[Map]) -> Array:
    """One map or two, on the data's pixels and in their unit and their frame of Q and U."""
    field = next(iter(channel.factors_on(sky.space)))
    unit, values = sky.unit_of(field), []
    reference = Map(np.broadcast_to(0.0, sky.geometry.shape), sky.geometry, unit, "the data")
    for each in maps:
        factor = unit_factor(each.unit, unit) if each.unit and unit else 1.0
        # Python's arrays have no header, and are taken to be laid out as the data are.
        plain = each.source == "the map" and each.values.shape == sky.geometry.shape
        values.append(factor * (each if plain else aligned(each, reference, "mock")).values)
    if len(maps) == 1:
        return values[0]
    if (frame := sky.frames.get(field) or getattr(sky, "frame", None)) is None:
        return np.stack(values)
    if maps[1].convention not in (None, frame.convention):
        values[1] = -values[1]
    return frame.to_own(np.stack(values))
