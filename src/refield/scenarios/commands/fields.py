"""The mocks of several correlated fields."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any, ClassVar

from refield.scenarios.commands.command import (
    Masked,
    MockCommand,
    arcmin_of,
    command_line,
    require_room,
    scenario_with,
)
from refield.support.options import Flag, Text

if TYPE_CHECKING:
    from pathlib import Path

    from refield.scenarios.scenario import Mock, Scenario


class FieldsCommand(MockCommand):
    """The flags that the mocks of several fields share. Each is a parameter of its scenario."""

    name: ClassVar[str]
    nside: Annotated[
        int | None, Flag("Make HEALPix maps of this nside, and not flat ones.", "N")
    ] = None
    grid: Annotated[
        int | None, Flag("The number of pixels along a side of a flat map; 32 by default.", "N")
    ] = None
    pixel: Annotated[
        Text | None,
        Flag(
            "The side of a flat pixel; by default 10arcmin for stokes, 5arcmin for tomography.",
            "SIZE",
        ),
    ] = None
    masked: Annotated[Masked, Flag("The share of pixels without data.", "SHARE")] = 0.25

    def parameters(self) -> dict[str, Any]:
        """The scenario's parameters that were given, with angles in arcminutes."""
        given = {key: value for key, value in self if value is not None}
        angles = {
            key: arcmin_of(given[key], f"--{key}") for key in given.keys() & {"pixel", "beam"}
        }
        return given | angles

    def scenario(self) -> Scenario:
        made = scenario_with(self.name, **self.parameters())
        require_room(200 * len(made.fields()) * made.fine.pixel_count)
        return made

    def summary(self, mock: Mock) -> list[str]:
        made: Any = mock.scenario
        return [f"{', '.join(made.fields())} on {mock.geometry}, up to l = {made.last_multipole}"]

    def next_command(self, mock: Mock, folder: Path) -> list[Any]:
        sources, options = mock.scenario.options(folder)  # type: ignore[attr-defined]
        return command_line("bandpowers", *sources, **options)


class StokesCommand(FieldsCommand):
    """I, Q and U of the CMB, drawn finely and averaged into pixels, with hits and 1/f noise."""

    name = "stokes"
    written = "data.fits split.fits truth.fits hits.fits mask.fits spectrum.ecsv noise.ecsv"
    latitude: Annotated[
        float | None, Flag("Make a CAR map that is centred on this latitude.", "DEGREES")
    ] = None
    beam: Annotated[
        Text | None, Flag("The width of a Gaussian beam, such as 20arcmin.", "FWHM")
    ] = None
    noise: Annotated[
        float,
        Flag("The white noise of I, in uK arcmin. Q and U have sqrt(2) times as much.", "DEPTH"),
    ] = 10.0
    knee: Annotated[float, Flag("The l below which 1/f noise dominates.", "L")] = 0.0
    splits: Annotated[bool, Flag("Write two maps of the same sky with independent noise.")] = False


class TomographyCommand(FieldsCommand):
    """A shear catalogue in redshift bins, from lognormal fields; on HEALPix with lens galaxies."""

    name = "tomography"
    written = "shapes.fits lenses.fits mask.fits spectra.ecsv fields.yaml"
    source_redshifts: Annotated[Text, Flag("The redshift of the sources in each bin.", "Z,Z")] = (
        "0.6,1.2"
    )
    sources: Annotated[float, Flag("The mean number of sources in a pixel, for each bin.", "N")] = (
        30.0
    )
    shape_noise: Annotated[
        float, Flag("The standard deviation of one component of the ellipticity.", "SIGMA")
    ] = 0.26
    lognormal: Annotated[bool, Flag("Draw Gaussian fields in place of lognormal ones.")] = True

    def parameters(self) -> dict[str, Any]:
        own = {"source_redshifts": self.source_redshifts.split(",")}
        return super().parameters() | own | ({} if self.nside else {"lens_redshift": None})
