"""Gaussian fields seen in channels: all that one map and several fields have in common."""

import math
from dataclasses import KW_ONLY, dataclass, field
from types import EllipsisType
from typing import TYPE_CHECKING, Any

from refield.io.geometry import geometry_of
from refield.io.spectra import SpectrumTable
from refield.model.data_model import DataModel
from refield.observations.observation import Observation
from refield.spaces.plate_carree import PlateCarree
from refield.spaces.space import Space
from refield.spectra.matrix import component_names, map_names
from refield.support.arrays import Array
from refield.support.errors import warn
from refield.support.memory import memory_limit

# The modes of the whole sphere cost far more than those of a small flat map. Above some lmax they
# are taken only if a flat map's lengths would be wrong by more than this.
_HARMLESS_STRETCH = 0.01
_MOST_LMAX = 6000
_BYTES_A_MODE = 1000


@dataclass(frozen=True)
class Curvature:
    """A CAR map as part of the sphere."""

    space: PlateCarree
    #: The most by which the flat map's lengths are wrong, and any warning that this deserves.
    stretch: float = math.inf
    flaw: str | None = None


@dataclass(frozen=True)
class ResultMap:
    """One map of a result: its place among a fit's maps, and how it is labelled."""

    index: int | EllipsisType
    #: What follows MEAN, STD and SAMPLES in its names.
    suffix: str = ""
    quantity: str | None = None
    unit: str | None = None


@dataclass(frozen=True)
class Sky(Observation):
    """Gaussian fields on a grid or a sphere, with their spectra and the channels that see them.

    `SkyMap` is the case of one field in one channel, whose arrays have no axis for the field.
    Both it and `SkyFields` have `channels`, `cross`, `crossed`, `fields`, `spectra`, `frames`,
    `kinds`, `distributions` and `unit_of`, and methods are written for those.
    """

    space: Space
    spectrum: Any = field(default=None, repr=False)
    _: KW_ONLY
    #: The spectrum as it was read, which tells the unit of k.
    table: SpectrumTable | None = field(default=None, repr=False)
    little_h: float | None = field(default=None, repr=False)
    #: For a CAR map, whose `space` is the flat one that most estimators need.
    curvature: Curvature | None = field(default=None, repr=False)

    if TYPE_CHECKING:  # Each subclass has those attributes, as fields or as properties.

        def __getattr__(self, name: str) -> Any: ...

    @property
    def angular(self) -> bool:
        """Whether the spectrum is a C_l."""
        return self.table.angular if self.table else self.geometry.angular

    @property
    def signs(self) -> dict[str, float]:
        """For each B of Stokes maps, the sign that takes it from the space to the sky."""
        return {component_names(name, 2)[1]: frame.b_sign for name, frame in self.frames.items()}

    @property
    def resolved(self) -> Space:
        """The space of all the modes that can be fitted."""
        return self.space

    def result_maps(self, names: list[str]) -> list[ResultMap]:
        """How the maps of a fit, which have these names, go into a result."""
        raise NotImplementedError

    def as_in_files(self, maps: Array, names: list[str]) -> Array:
        """The maps of a fit, with Q and U in the convention that they came in."""
        if not self.frames:
            return maps
        maps = (maps.T * [self.signs.get(name, 1.0) for name in names]).T
        for name, frame in self.frames.items():
            first = names.index(map_names(name, 2)[0])
            maps[first : first + 2] = frame.to_file(maps[first : first + 2])
        return maps

    def flat_space(self) -> Space:
        """`space`, with a warning if it is a poor likeness of the sphere."""
        if self.curvature and self.curvature.flaw:
            warn(self.curvature.flaw)
        return self.space

    def best_space(self, *, cheap_lmax: int, most_modes: float = math.inf) -> Space:
        """The space to solve on, which is `space` for all but CAR maps.

        A CAR map is put on the sphere if that is cheap or the curvature matters, provided that the
        modes fit in memory. A given lmax forces the sphere.
        """
        if (curvature := self.curvature) is None:
            return self.space
        sphere = curvature.space
        wanted = sphere.lmax <= cheap_lmax or curvature.stretch > _HARMLESS_STRETCH
        room = min(most_modes, _MOST_LMAX**2, memory_limit() / _BYTES_A_MODE)
        if sphere.given_lmax or (wanted and sphere.lmax**2 <= room):
            return sphere.with_spin(self.space.spin)
        return self.flat_space()

    def describe_model(self, result: Any) -> tuple[list[str], dict[str, Any]]:
        modes, pixel_sky = (getattr(result, name, None) for name in ("space", "pixel_sky"))
        return self._describe_modes(modes, pixel_sky)

    def _fill_in_defaults(self) -> None:
        space = self.space
        self._set(periodic=self.periodic or space.curved)
        self._set(geometry=geometry_of(space, "plain", self.geometry))
        if self.pixel_window is None:
            self._set(pixel_window=space.averages_by_default)

    def _describe_modes(
        self, modes: Space | None, pixel_sky: str | None
    ) -> tuple[list[str], dict[str, Any]]:
        lines, cards = [], dict[str, Any]()
        if lmax := getattr(modes, "lmax", None):
            curved = isinstance(modes, PlateCarree)
            on_sphere = "The CAR map is treated as part of the sphere; " if curved else ""
            lines, cards = [f"{on_sphere}lmax: {lmax}"], {"LMAX": lmax}
        return lines, cards | ({"PIXELSKY": pixel_sky} if pixel_sky else {})


def data_model(sky: Sky, space: Space, *, aliases: bool = True) -> DataModel:
    """The model of a sky's channels, with modes on `space`."""
    return DataModel(
        space,
        [*sky.channels, *sky.cross],
        sky.spectra,
        periodic=sky.periodic,
        pixel_window=bool(sky.pixel_window),
        aliases=aliases,
    )
