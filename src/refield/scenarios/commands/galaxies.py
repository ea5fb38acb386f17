"""The mocks of a density field, and of the galaxies that trace it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field

from refield.observations.options import (
    OMEGA_MATTER,
    OmegaMatter,
    SpectrumOptions,
    TracerOptions,
    bias_of,
)
from refield.scenarios.commands.command import (
    Masked,
    MockCommand,
    arcmin_of,
    as_table,
    require_room,
)
from refield.support.errors import InputError, warn
from refield.support.options import FileOrArray, Flag, Text

if TYPE_CHECKING:
    from refield.scenarios.scenario import Mock, Scenario

# A bias that misses the requested one by more than this share draws a warning.
_NOTABLE_BIAS = 0.05


class LognormalCommand(SpectrumOptions, MockCommand):
    """A lognormal density with a given spectrum, in a cube or on HEALPix, and counts from it.

    achieved.ecsv compares the spectrum that was requested, the one that a lognormal field can
    achieve, and the one measured in this field.
    The default spectrum is that of non-linear matter.
    """

    written = "truth.fits counts.fits spectrum.txt achieved.ecsv"

    box: Annotated[
        Text | None, Flag("The side of the periodic cube; 250Mpc/h by default.", "SIZE")
    ] = None
    grid: Annotated[
        int | None, Field(ge=2), Flag("The number of cells along a side; 64 by default.", "N")
    ] = None
    nside: Annotated[
        int | None,
        Field(ge=1),
        Flag("Make a HEALPix map of this nside. --spectrum must then be a C_l.", "N"),
    ] = None
    mean_count: Annotated[
        float, Field(gt=0), Flag("The mean number of galaxies in a cell of counts.fits.", "N")
    ] = 1.0
    pixel_window: Annotated[
        bool, Flag("Let the cells be averages of a continuous field that has the spectrum.")
    ] = False

    def scenario(self) -> Scenario:
        if not self.nside:
            cube = _cube(self, self.box or "250", self.grid or 64, arrays=14, nonlinear=True)
            density = self.mean_count / (cube["box"] / cube["grid"]) ** 3
            return self.made("galaxies", density=density, pixel_window=self.pixel_window, **cube)
        table = self.table(dimensions=2)
        if self.box or self.grid or not (table and table.angular):
            raise InputError("--nside needs a C_l or D_l as --spectrum, and no --box or --grid.")
        require_room(16 * 8 * 12 * self.nside**2, remedy="Lower --nside.")
        given = self.model_dump(include={"nside", "mean_count", "pixel_window"})
        return self.made("sky-galaxies", table=table, masked=0, **given)


class NBodyCommand(SpectrumOptions, MockCommand):
    """Dark matter evolved by gravity: 2LPT, a particle-mesh run and a correction of its haloes.

    --spectrum is the linear spectrum at the final time. By default it is that of Planck 2018 today.
    """

    written = "truth.fits particles.fits"

    box: Annotated[Text, Flag("The side of the periodic cube.", "SIZE")] = "250Mpc/h"
    grid: Annotated[
        int,
        Field(ge=4),
        Flag("The number of cells along a side. One particle is saved for each cell.", "N"),
    ] = 64
    refinement: Annotated[
        int, Field(ge=1), Flag("The number of simulated particles along the side of a cell.", "N")
    ] = 2
    steps: Annotated[
        int, Field(ge=0), Flag("The number of time steps. With 0, the result is 2LPT.", "N")
    ] = 10
    omega_matter: OmegaMatter = OMEGA_MATTER

    def scenario(self) -> Scenario:
        given = _cube(self, self.box, self.grid, arrays=20 * self.refinement**3, nonlinear=False)
        given |= self.model_dump(include={"refinement", "steps", "omega_matter"})
        return self.made("nbody", truth="nbody", **given)


class SurveyCommand(TracerOptions, MockCommand):
    """Galaxies drawn from a periodic density field, seen from the centre of its box.

    Writes them as counts in cells, as a catalogue of x y z and as one of sky positions and
    redshifts, together with the true density and the selection.
    """

    written = (
        "truth.fits counts.fits completeness.fits mask.fits catalogue.fits sky.fits "
        "selection.ecsv spectrum.txt"
    )

    box: Annotated[Text, Flag("The side of the periodic cube.", "SIZE")] = "250Mpc/h"
    grid: Annotated[int, Field(ge=2), Flag("The number of cells along a side.", "N")] = 32
    field: Annotated[
        Text | None,
        Flag(
            "Take the density from this cube, table of particles or Gadget snapshot. "
            "By default it is a lognormal field.",
            "FILE",
        ),
    ] = None
    galaxies: Annotated[
        int, Field(ge=1), Flag("The expected number of observed galaxies.", "N")
    ] = 20_000
    depth: Annotated[
        Text | None,
        Flag("Let the completeness fall with the distance r as exp(-r / SIZE).", "SIZE"),
    ] = None
    mask: Annotated[
        FileOrArray, Flag("A HEALPix mask, whose pole is the z axis of the box.", "MAP")
    ] = None
    masked: Annotated[
        Masked, Flag("The share of the sky that a band along the equator hides.", "SHARE")
    ] = 0.0
    redshift_space: Annotated[
        bool, Flag("Displace the galaxies along the line of sight by the flow of linear theory.")
    ] = False
    dispersion: Annotated[
        Text,
        Flag("The dispersion of random motions along the line of sight, such as 300km/s.", "SPEED"),
    ] = "0km/s"

    def scenario(self) -> Scenario:
        from refield.support.quantities import parse_length, parse_speed

        given = _cube(self, self.box, self.grid, arrays=14, nonlinear=True)
        require_room(250 * self.galaxies, "This catalogue", "Lower --galaxies.")
        given["depth"] = self.depth and parse_length(self.depth, "--depth", h=self.little_h)
        if given["depth"] == 0:
            raise InputError("--depth must be above 0.")
        bias_of(self.bias, self.bias_model)
        same = {"galaxies", "masked", "bias", "bias_model", "omega_matter", "pixel_window"}
        return self.made(
            "redshifts",
            field_file=self.field,
            mask_file=self.mask,
            flow=self.redshift_space,
            dispersion=parse_speed(self.dispersion, "--dispersion"),
            **given | self.model_dump(include=same),
        )

    def summary(self, mock: Mock) -> list[str]:
        from refield.scenarios.galaxies import density_summary

        mean, achieved = mock.extras["mean_count"], mock.extras["achieved_bias"]
        line = f"The galaxies' bias on large scales is {achieved:.2f}, for --bias {self.bias:g}"
        if abs(achieved / self.bias - 1) > _NOTABLE_BIAS and self.bias_model == "linear":
            warn(f"{line}: 1 + B delta is cut at 0. Try larger cells, or --bias-model power-law.")
        counted = f"{mock.data.sum()} galaxies; a complete cell has {mean:.4g}"
        return density_summary(mock, counted) + ([line] if self.bias != 1 else [])


class WedgeCommand(MockCommand):
    """A distant survey in redshift space, as galaxies and randoms with weights.

    The field is drawn on a finer mesh than truth.fits, whose cells are those that
    refield density --box fit chooses.
    """

    written = "galaxies.fits randoms.fits truth.fits spectrum.txt"

    works_out = "truth"

    near: Annotated[float, Field(gt=0), Flag("The lowest redshift.", "Z")] = 0.45
    far: Annotated[float, Field(gt=0), Flag("The highest redshift.", "Z")] = 0.6
    width: Annotated[Text, Flag("The extent in right ascension.", "ANGLE")] = "15deg"
    height: Annotated[Text, Flag("The extent in declination.", "ANGLE")] = "10deg"
    galaxies: Annotated[
        int, Field(ge=100), Flag("The expected number of observed galaxies.", "N")
    ] = 30_000
    bias: Annotated[float, Field(gt=0), Flag("The galaxies' bias on large scales.", "B")] = 2.0
    grid: Annotated[
        int, Field(ge=4), Flag("The number of cells along the longest side of truth.fits.", "N")
    ] = 32
    nbody: Annotated[bool, Flag("Evolve the field by gravity. By default it is lognormal.")] = False

    def scenario(self) -> Scenario:
        given = self.model_dump(include={"near", "far", "galaxies", "bias", "grid"})
        given |= {
            key: arcmin_of(getattr(self, key), f"--{key}") / 60 for key in ("width", "height")
        }
        made = self.made("wedge", truth="nbody" if self.nbody else "lognormal", **given)
        require_room(made.peak_bytes)
        return made


def _cube(
    options: SpectrumOptions, box: str, cells: int, *, arrays: int, nonlinear: bool
) -> dict[str, Any]:
    """The parameters of a periodic cube, with the user's P(k) or Planck's.

    It is refused unless this many float64 `arrays` of its size fit in memory.
    """
    from refield.observations.sizes import check_spectrum_fits, parse_box
    from refield.spectra.boltzmann import matter_spectrum

    if "," in box:
        raise InputError(f"--box {box}: a mock is a cube. Give one side.")
    require_room(8 * arrays * cells**3, remedy="Lower --grid.")
    side = parse_box(box, 3, options.little_h)[0]
    if table := options.table(dimensions=3):
        check_spectrum_fits(table, "length", 3, "The mock")
    else:
        description = f"{'non-linear' if nonlinear else 'linear'} matter, from CAMB"
        table = as_table(
            matter_spectrum(nonlinear=nonlinear), description, angular=False, lengths=3
        )
    return {"box": side, "grid": cells, "table": table, "depth": None}
