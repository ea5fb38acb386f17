"""``refield mock photons``."""

import math
from typing import Annotated

from typer import Option

from refield.cli.shared.run import Run
from refield.support.errors import InputError

# The standard deviation of the logarithm of the diffuse flux.
_CONTRAST = 0.6


def command(
    run: Run,
    shape: Annotated[
        str | None,
        Option("--shape", metavar="NX,NY", help="Pixels on 1 or 2 axes; 128,128 by default."),
    ] = None,
    nside: Annotated[
        int | None, Option("--nside", metavar="N", min=2, help="A HEALPix map, not a grid.")
    ] = None,
    pixel: Annotated[str, Option("--pixel", metavar="ANGLE", help="Of a 2-D grid.")] = "0.1arcmin",
    psf: Annotated[str, Option("--psf", metavar="FWHM", help="An angle, or pixels.")] = "2.5pix",
    exposure: Annotated[
        float, Option("--exposure", metavar="X", help="At the centre; it falls outwards.")
    ] = 1.0,
    diffuse: Annotated[
        float, Option("--diffuse", metavar="COUNTS", min=0, max=1e9, help="The mean in a pixel.")
    ] = 5.0,
    sources: Annotated[int, Option("--sources", metavar="N", min=0, help="How many.")] = 20,
    faintest: Annotated[float, Option("--faintest", metavar="COUNTS", help="Of a source.")] = 30.0,
    brightest: Annotated[
        float, Option("--brightest", metavar="COUNTS", max=1e12, help="Of a source.")
    ] = 3000.0,
) -> None:
    """Photon counts of lognormal diffuse emission and point sources, on a grid or HEALPix.

    Brightnesses are given as counts at full exposure. The truth is written as flux.
    """
    paths = run.folder("mock", ["counts.fits", "exposure.fits", "truth.fits"])

    import numpy as np

    from refield.cli.mock._gaussian import parse_shape
    from refield.cli.photons.inputs import psf_length
    from refield.cli.photons.report import counts_scale, position_columns
    from refield.cli.shared.quick_look import quick_look
    from refield.io.geometry import Geometry
    from refield.io.quantities import parse_angle, split_quantity
    from refield.mocks.photons import photon_image, scattered_sources, source_positions
    from refield.plots.maps import ColourScale, Panel
    from refield.spaces.grid import Grid
    from refield.spaces.sphere import Sphere
    from refield.spectra.analytic import matern
    from refield.support.memory import require_memory

    sides = (12 * nside**2,) if nside else parse_shape(shape or "128,128")
    if (nside and shape) or len(sides) > 2:
        raise InputError("Give --nside for HEALPix, or a --shape of one or two axes for a grid.")
    if not 0 < exposure < math.inf:
        raise InputError(f"--exposure {exposure}: it must be a positive number.")
    require_memory(200 * math.prod(sides), "This mock", remedy="Make it smaller.")
    space: Grid | Sphere
    if nside:
        space, geometry, kind = Sphere(nside), Geometry.healpix(nside, "galactic"), "angle"
        form, outwards = matern(knee=4, index=-4), space.directions()[:, 2] ** 2
    else:
        kind, side = ("angle", parse_angle(pixel, "--pixel")) if len(sides) == 2 else ("plain", 1.0)
        space = Grid(sides, pixel=side)
        geometry = Geometry.sky(sides, side) if kind == "angle" else Geometry(sides)
        form = matern(knee=2 * space.fundamental, index=-len(sides) - 3)
        squares = [np.linspace(-1, 1, length) ** 2 for length in sides]
        outwards = np.mean(np.meshgrid(*squares, indexing="ij"), axis=0)
    width = split_quantity(psf)
    if width is None:
        raise InputError(f"--psf {psf}: give a FWHM, such as 0.2arcmin or 2pix.")
    variance = space.pixel_variance(form(space.wavenumbers) / space.pixel_volume)
    point = scattered_sources(space, sources, faintest=faintest, brightest=brightest, rng=run.rng)
    exposure_map = exposure * (1 - 0.5 * outwards)
    mock = photon_image(
        space,
        lambda k: _CONTRAST**2 / variance * form(k),
        level=diffuse / exposure,
        point=point / exposure,
        psf=psf_length(*width, space, kind, f"--psf {psf}") if width[0] else None,
        exposure=exposure_map,
        rng=run.rng,
    )

    position, flux = source_positions(mock.point, space)
    run.write_maps(paths["counts.fits"], {"COUNTS": mock.counts}, geometry)
    run.write_maps(paths["exposure.fits"], {"EXPOSURE": exposure_map}, geometry)
    run.write_maps(
        paths["truth.fits"],
        {"DIFFUSE": mock.diffuse, "POINT": mock.point, "MODEL": mock.expected},
        geometry,
        tables={"SOURCES": position_columns(position, geometry) | {"flux": flux}},
    )
    panels = [
        Panel("Counts", mock.counts, counts_scale(mock.counts)),
        Panel(
            "Diffuse flux", mock.diffuse, ColourScale.positive(mock.diffuse, "counts / exposure")
        ),
    ]
    run.plot(lambda: quick_look(panels, geometry))
    run.say(f"Mock: {mock.counts.sum()} photons in {geometry}, with {sources} sources")
    run.suggest("photons", paths["counts.fits"], "--psf", psf, "--exposure", paths["exposure.fits"])
