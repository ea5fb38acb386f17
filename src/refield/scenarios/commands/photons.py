"""The mock of a photon image."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field

from refield.scenarios.commands.command import (
    MockCommand,
    require_room,
)
from refield.support.errors import InputError
from refield.support.options import Flag, Text

if TYPE_CHECKING:
    from refield.scenarios.scenario import Scenario


class PhotonsCommand(MockCommand):
    """Photon counts of lognormal diffuse emission and point sources, on a grid or HEALPix.

    Brightnesses are given as counts at full exposure. The truth is written as flux.
    """

    written = "counts.fits exposure.fits truth.fits"
    works_out = "grid level"
    own_defaults = "amplitude scale index vignetting"

    shape: Annotated[
        Text | None,
        Flag("The number of pixels along each of 1 or 2 axes; 128,128 by default.", "NX,NY"),
    ] = None
    nside: Annotated[
        int | None, Field(ge=2), Flag("Make a HEALPix map of this nside, and not a grid.", "N")
    ] = None
    pixel: Annotated[Text, Flag("The side of a pixel of a 2-D grid.", "ANGLE")] = "0.1arcmin"
    psf: Annotated[
        Text, Flag("The width of the Gaussian PSF, as an angle or in pixels.", "FWHM")
    ] = "2.5pix"
    exposure: Annotated[
        float,
        Field(gt=0),
        Flag("The highest exposure. It falls to half in the corners, or at the poles."),
    ] = 1.0
    diffuse: Annotated[
        float,
        Field(ge=0, le=1e9),
        Flag("The mean diffuse emission in a pixel.", "COUNTS", aliases=("level",)),
    ] = 5.0
    sources: Annotated[int, Field(ge=0), Flag("The number of point sources.", "N")] = 20
    faintest: Annotated[
        float, Field(gt=0), Flag("The lowest brightness of a source.", "COUNTS")
    ] = 30.0
    brightest: Annotated[
        float, Field(gt=0, le=1e12), Flag("The highest brightness of a source.", "COUNTS")
    ] = 3000.0

    def scenario(self) -> Scenario:
        from refield.observations.sizes import parse_shape, psf_length
        from refield.support.quantities import parse_angle, split_quantity

        shape = self.shape or "128,128"
        sides = (12 * self.nside**2,) if self.nside else parse_shape(shape)
        if (self.nside and self.shape) or len(sides) > 2:
            raise InputError(
                "Give --nside for HEALPix, or a --shape of one or two axes for a grid."
            )
        require_room(200 * math.prod(sides))
        if (width := split_quantity(self.psf)) is None:
            raise InputError(f"--psf {self.psf}: give a FWHM, such as 0.2arcmin or 2pix.")
        given: dict[str, Any] = {"nside": self.nside} if self.nside else {"shape": shape}
        if len(sides) == 2:
            given["pixel"] = parse_angle(self.pixel, "--pixel")
        else:
            self.ignore("pixel", "it is that of a 2-D grid")
        space, step = self.made("photons", **given).pixels()
        kind = "angle" if self.nside or len(sides) == 2 else "plain"
        knee = 4 if self.nside else 2 * space.fundamental
        return self.made(
            "photons",
            psf=psf_length(*width, space, kind, f"--psf {self.psf}") / step if width[0] else 0,
            level=self.diffuse,
            amplitude=0.6**2,
            scale=1 / (knee * step),
            index=-len(sides) - 3,
            vignetting=0.5,
            **given | self.model_dump(include={"exposure", "sources", "faintest", "brightest"}),
        )
