"""The mock of a catalogue of distances."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field

from refield.observations.options import (
    FlowOptions,
)
from refield.scenarios.commands.command import (
    MockCommand,
    arcmin_of,
)
from refield.support.errors import InputError
from refield.support.options import FileOrArray, Flag, Text

if TYPE_CHECKING:
    from refield.scenarios.scenario import Scenario


class VelocityCommand(FlowOptions, MockCommand):
    """Redshifts and distance moduli of objects in a linear flow.

    Without --like, the objects fill a sphere out to --max-cz. That is 6000km/s by default, as in
    the SEcat catalogue.
    """

    written = "catalogue.ecsv truth.fits spectrum.txt"

    objects: Annotated[int, Field(ge=1), Flag("The number of objects.", "N")] = 2050
    avoidance: Annotated[
        Text, Flag("No object lies within this angle of the Galactic plane.", "ANGLE")
    ] = "15deg"
    distance_error: Annotated[
        float, Field(ge=0), Flag("The relative error of each distance.", "SHARE")
    ] = 0.19
    h0: Annotated[
        float, Field(ge=31, le=149), Flag("The true Hubble constant, in km/s/Mpc.", "H0")
    ] = 75.0
    like: Annotated[
        FileOrArray,
        Flag("Take the positions from this catalogue, and its errors if it has any.", "CATALOGUE"),
    ] = None

    def scenario(self) -> Scenario:
        from refield.observations.velocities import flow_spectrum, lengths, speeds
        from refield.spectra.cosmology import HUBBLE

        (dispersion, low, high), (smoothing, radius) = speeds(self, moduli=True), lengths(self)
        given: dict[str, Any] = {"dispersion": dispersion, "smoothing": smoothing, "radius": radius}
        if self.like is None:
            self.ignore("frame columns", "without --like no catalogue is read")
            high = high if self.max_cz else 6000.0
            if not low < high:
                raise InputError(f"--max-cz must be above --min-cz, which is {low:g} km/s.")
            given |= {"depth": high / HUBBLE, "objects": self.objects}
            given["avoidance"] = arcmin_of(self.avoidance, "--avoidance", may_be_zero=True) / 60
        else:
            self.ignore("objects avoidance", "the objects are those of --like")
            given["like"] = self._objects()
            if given["like"][2] is not None:
                self.ignore("distance_error", "the errors are those of --like")
        given |= self.model_dump(include={"distance_error", "h0", "omega_matter", "grid"})
        return self.made("velocities", moduli=True, min_cz=low, table=flow_spectrum(self), **given)

    def _objects(self) -> tuple[Any, ...]:
        from refield.io.catalogues import read_catalogue
        from refield.observations.velocities import POSITION_ROLES, select_objects
        from refield.operators.velocity.moduli import velocity_per_magnitude

        optional = ["mu_error", "velocity_error"]
        table = read_catalogue(self.like, *POSITION_ROLES, optional=optional, columns=self.columns)
        keep, directions, cz, notes = select_objects(table, self, moduli=True)
        if "velocity_error" in table and "mu_error" not in table:
            scale = velocity_per_magnitude(cz, self.omega_matter)
            return directions, cz, table["velocity_error"][keep] / scale, notes
        return directions, cz, table["mu_error"][keep] if "mu_error" in table else None, notes
