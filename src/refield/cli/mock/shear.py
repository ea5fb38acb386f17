"""``refield mock shear``."""

from typing import Annotated

from typer import Option

from refield.cli.shared.run import Run

_SHAPE_NOISE = 0.26
_CENTRE = (150.0, 2.0)
_GALAXY_DEGREES = 20.0
# Peaks in bytes: for a pixel of a patch, which is cut from nine times as many, and for a galaxy.
_BYTES_A_PIXEL, _BYTES_A_GALAXY = 1000, 400


def command(
    run: Run,
    grid: Annotated[int, Option("--grid", metavar="N", min=16, help="Pixels a side.")] = 64,
    pixel: Annotated[str, Option("--pixel", metavar="SIZE", help="An angle.")] = "2arcmin",
    nside: Annotated[
        int | None, Option("--nside", metavar="N", min=4, help="A HEALPix map, not a patch.")
    ] = None,
    density: Annotated[
        float, Option("--density", metavar="X", min=1e-6, help="Galaxies a square arcmin.")
    ] = 30.0,
    b_share: Annotated[
        float, Option("--b-share", metavar="X", min=0, help="The power of B over that of E.")
    ] = 0.0,
    catalogue: Annotated[
        bool, Option("--catalogue", help="A patch's galaxies, not maps of their shear.")
    ] = False,
) -> None:
    """Gaussian cosmic shear of sources at redshift 1, with shape noise and a mask."""
    data_files = ["catalogue.fits"] if catalogue else ["g1.fits", "g2.fits"]
    paths = run.folder("mock", [*data_files, "truth.fits", "spectrum.txt"])

    import numpy as np

    from refield.cli.shared.quick_look import quick_look
    from refield.io.geometry import Geometry
    from refield.io.quantities import parse_angle
    from refield.mocks.masks import galactic_mask, star_mask
    from refield.mocks.noise import observe
    from refield.mocks.shear import LensingField, lensing_field, shear_catalogue
    from refield.plots.maps import ColourScale, Panel
    from refield.spaces.grid import Grid
    from refield.spaces.space import Space
    from refield.spectra.boltzmann import convergence_spectrum
    from refield.spectra.evaluate import Spectra
    from refield.spectra.pixelised import pixelise
    from refield.support.errors import InputError
    from refield.support.memory import require_memory

    if catalogue and nside:
        raise InputError("A mock catalogue covers a flat patch. Leave out --nside.")
    pixels = 12 * nside**2 if nside else grid**2
    require_memory(_BYTES_A_PIXEL * pixels, "This mock", remedy="Make it smaller.")
    table = convergence_spectrum()
    space: Space
    spectra: Spectra = (table, table.scaled(b_share))
    if nside:
        sky = pixelise(nside, (table, table.scaled(b_share)), noise=0.0, lmax=8 * nside, spin=2)
        space, spectra = sky.space, (sky.spectrum[0], sky.spectrum[1])
        geometry = Geometry.healpix(nside)
        mask = galactic_mask(sky.space, np.radians(_GALAXY_DEGREES))
    else:
        space = Grid((grid, grid), pixel=parse_angle(pixel, "--pixel"), spin=2)
        geometry = Geometry.sky((grid, grid), space.pixel, centre=_CENTRE, longitude_grows=True)
        mask = star_mask(space.pixel_shape, rng=run.rng)
    field = lensing_field(space, spectra, periodic=False, rng=run.rng)
    if nside:
        # The sky above lmax is white, and its convergence has the power of both components.
        kappa, shear = (sky.draw_unresolved(run.rng)[0] for _ in range(2))
        kappa_e, kappa_b = np.sqrt(np.array([[2.0], [2 * b_share]]) / (1 + b_share)) * kappa
        field = LensingField(field.kappa_e + kappa_e, field.kappa_b + kappa_b, field.shear + shear)
    per_pixel = density * space.pixel_volume * (60 * np.degrees(1)) ** 2

    if catalogue and isinstance(space, Grid):
        count = round(per_pixel * pixels)
        require_memory(_BYTES_A_GALAXY * count, f"{count} galaxies", remedy="Lower --density.")
        galaxies = shear_catalogue(
            field.shear, space, galaxies=count, centre=_CENTRE, mask=mask, rng=run.rng
        )
        run.write_table(paths["catalogue.fits"], galaxies, units={"ra": "deg", "dec": "deg"})
        flags = ["--pixel", pixel]
    else:
        sigma = float(f"{_SHAPE_NOISE / np.sqrt(per_pixel):.4g}")
        data = observe(field.shear, noise=sigma, mask=mask, rng=run.rng)
        for name, values in zip(("g1", "g2"), data, strict=True):
            run.write_maps(paths[f"{name}.fits"], {name.upper(): values}, geometry)
        flags = ["--noise", f"{sigma:g}"]
    truth = {"KAPPA_E": field.kappa_e, "KAPPA_B": field.kappa_b}
    run.write_maps(paths["truth.fits"], truth, geometry)
    power = (table.power, b_share * table.power) if b_share else table.power
    run.write_spectrum(paths["spectrum.txt"], table.k, power, angular=True)

    scale = ColourScale.signed(field.kappa_e, r"$\kappa$, $\gamma_1$")
    panels = [
        Panel("Convergence", field.kappa_e, scale),
        Panel("Shear and mask", np.where(mask, field.shear[0], np.nan), scale),
    ]
    run.plot(lambda: quick_look(panels, geometry))
    run.say(f"Mock: {geometry}, {mask.mean():.1%} observed, {per_pixel:.3g} galaxies a pixel")
    flags += ["--spectrum", str(paths["spectrum.txt"]), *["--b-modes"] * bool(b_share)]
    run.suggest("shear", *(paths[name] for name in data_files), *flags)
