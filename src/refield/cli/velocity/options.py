"""The options that ``refield velocity`` shares with its mock."""

import math
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Option

from refield.cli.shared.options import OMEGA_MATTER, SpectrumOptions
from refield.cli.shared.run import Run
from refield.support.errors import InputError, warn

if TYPE_CHECKING:
    from refield.estimators.velocity.maps import Cube
    from refield.io.catalogues import Catalogue
    from refield.spectra.tabulated import TabulatedSpectrum
    from refield.support.arrays import Array

#: The roles that place an object.
POSITION_ROLES = ("l b | ra dec", "cz | redshift")
_STEP = 10.0
_MOST_DEFAULT_CELLS = 64


@dataclass(frozen=True)
class FlowOptions:
    """Which objects to use, the theory of their velocities, and the cube of the fields."""

    frame: Annotated[
        Literal["helio", "cmb"] | None,
        Option("--frame", help="The frame of the redshifts; by default as their column is named."),
    ] = None
    min_cz: Annotated[
        str | None,
        Option("--min-cz", metavar="SPEED", help="In the CMB frame; 1000km/s for moduli, else 0."),
    ] = None
    max_cz: Annotated[
        str | None, Option("--max-cz", metavar="SPEED", help="Leave out more distant objects.")
    ] = None
    dispersion: Annotated[
        str, Option("--dispersion", metavar="SPEED", help="Velocities beyond linear theory.")
    ] = "250km/s"
    omega_matter: Annotated[
        float,
        Option("--omega-matter", metavar="X", help="Sets distances, and f = X^0.55."),
    ] = OMEGA_MATTER
    smooth: Annotated[
        str, Option("--smooth", metavar="SIGMA", help="The Gaussian that smooths the fields.")
    ] = "9Mpc/h"
    radius: Annotated[
        str | None,
        Option(
            "--radius", metavar="SIZE", help="Half the cube's side; by default the median depth."
        ),
    ] = None
    cells: Annotated[
        int | None,
        Option(
            "--grid", metavar="N", min=2, help="Cells a side; two a smoothing length, up to 64."
        ),
    ] = None

    def __post_init__(self) -> None:
        if not 0 < self.omega_matter <= 1:
            raise InputError(f"--omega-matter {self.omega_matter:g}: it must lie between 0 and 1.")

    def speeds(self, *, moduli: bool) -> tuple[float, float, float]:
        """The dispersion, and the lowest and highest c z."""
        from refield.estimators.velocity.catalogue import NEAREST_MODULUS
        from refield.io.quantities import parse_speed

        low = parse_speed(self.min_cz, "--min-cz") if self.min_cz else NEAREST_MODULUS * moduli
        high = parse_speed(self.max_cz, "--max-cz") if self.max_cz else math.inf
        dispersion = parse_speed(self.dispersion, "--dispersion")
        if dispersion < 0:
            raise InputError(f"--dispersion {self.dispersion}: it cannot be negative.")
        return dispersion, max(low, 0.0), high

    def select(
        self, table: "Catalogue", run: Run, *, moduli: bool
    ) -> tuple["Array", "Array", "Array"]:
        """The rows in range, with their Galactic directions and their c z in the CMB frame."""
        from refield.operators.velocity.moduli import to_cmb_frame, unit_vectors
        from refield.spectra.distances import LIGHT_SPEED

        sky = table.sky().galactic
        directions = unit_vectors(sky.l.deg, sky.b.deg)
        role = "cz" if "cz" in table else "redshift"
        cz = table[role] * (1.0 if role == "cz" else LIGHT_SPEED)
        helio = self._frame_of(table.names[role]) == "helio"
        cz = to_cmb_frame(cz, directions) if helio else cz
        _, low, high = self.speeds(moduli=moduli)
        keep = (cz > low) & (cz <= high)
        if not keep.any():
            raise InputError(
                f"{table.source}: c z runs from {cz.min():.4g} to {cz.max():.4g} km/s, so no "
                f"object lies between {low:g} and {high:g}. Check its unit, --min-cz and --max-cz."
            )
        run.say(f"Catalogue: {table.description}")
        beyond = f" and {(cz > high).sum()} beyond {high:g}" if (cz > high).any() else ""
        run.say(
            f"Redshifts: {'heliocentric, moved to' if helio else 'in'} the CMB frame; "
            f"left out {(cz <= low).sum()} with c z up to {low:g}{beyond} km/s"
        )
        return keep, directions[keep], cz[keep]

    def layout(self, positions: "Array", h: float | None) -> tuple[float, "Cube", "Array"]:
        """The smoothing length, the cube, and the radii of the bulk flows."""
        import numpy as np

        from refield.estimators.velocity.maps import Cube
        from refield.io.quantities import parse_length
        from refield.support.memory import require_memory

        smoothing = parse_length(self.smooth, "--smooth", h=h)
        radius = _STEP * math.ceil(np.median(np.linalg.norm(positions, axis=1)) / _STEP)
        radius = parse_length(self.radius, "--radius", h=h) if self.radius else radius
        if not (smoothing and radius):
            raise InputError("--smooth and --radius must be above 0.")
        cells = self.cells or min(max(math.ceil(4 * radius / smoothing), 8), _MOST_DEFAULT_CELLS)
        require_memory(300 * cells**3, f"A grid of {cells}^3 cells", remedy="Lower --grid.")
        return smoothing, Cube(radius, cells), np.append(np.arange(_STEP, radius, _STEP), radius)

    def _frame_of(self, column: str) -> str:
        name = column.lower()
        named = "cmb" if "cmb" in name else "helio" if re.search("hel|^vh$|^hrv$", name) else None
        if self.frame is None and named is None:
            warn(f"The redshifts in '{column}' were taken to be in the CMB frame; see --frame.")
        elif self.frame and named and named != self.frame:
            warn(f"--frame {self.frame} was applied to a column named '{column}'. Check it.")
        return self.frame or named or "cmb"


def flow_spectrum(options: SpectrumOptions, run: Run) -> "TabulatedSpectrum":
    """The table of ``--spectrum``, or else the linear spectrum of Planck 2018."""
    if options.path is None:
        from refield.spectra.boltzmann import matter_spectrum

        run.say("Spectrum: linear, for Planck 2018")
        return matter_spectrum()
    table = options.read(dimensions=3)
    if table.angular:
        raise InputError(f"{options.path}: velocities need a P(k), not an angular spectrum.")
    run.say(f"Spectrum: {table.description}")
    return table.spectrum
