"""What one map and several fields share: their pixels, and whether those count as flat."""

import math
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from refield.io.spectra import SpectrumTable
from refield.observations.observation import Observation
from refield.spaces.plate_carree import PlateCarree
from refield.spaces.space import Space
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
class Sky(Observation):
    """Gaussian fields on a grid or a sphere, with their spectra."""

    space: Space
    spectrum: Any = field(default=None, repr=False)
    _: KW_ONLY
    #: The spectrum as it was read, which tells the unit of k.
    table: SpectrumTable | None = field(default=None, repr=False)
    little_h: float | None = field(default=None, repr=False)
    #: For a CAR map, whose `space` is the flat one that most estimators need.
    curvature: Curvature | None = field(default=None, repr=False)

    @property
    def angular(self) -> bool:
        """Whether the spectrum is a C_l."""
        return self.table.angular if self.table else self.geometry.angular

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

    def _describe_modes(
        self, modes: Space | None, pixel_sky: str | None
    ) -> tuple[list[str], dict[str, Any]]:
        lines, cards = [], dict[str, Any]()
        if lmax := getattr(modes, "lmax", None):
            curved = isinstance(modes, PlateCarree)
            on_sphere = "The CAR map is treated as part of the sphere; " if curved else ""
            lines, cards = [f"{on_sphere}lmax: {lmax}"], {"LMAX": lmax}
        return lines, cards | ({"PIXELSKY": pixel_sky} if pixel_sky else {})
