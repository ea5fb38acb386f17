"""``refield mock cmb``."""

from typing import Annotated

from typer import Option

from refield.cli.shared.run import Run

_LMAX = 4000
# A beam this wide leaves 1e-5 of the power at the Nyquist frequency, and so none to alias.
_BEAM_PIXELS = 2.5
_HOLE_SIDE, _GALAXY_DEGREES = 0.3, 15.0


def command(
    run: Run,
    nside: Annotated[
        int | None,
        Option("--nside", metavar="N", min=4, max=512, help="The full sky, not a patch."),
    ] = None,
    grid: Annotated[
        int, Option("--grid", metavar="N", min=16, max=2048, help="Pixels a side of the patch.")
    ] = 64,
    size: Annotated[str, Option("--size", metavar="ANGLE", help="The patch's side.")] = "10deg",
    depth: Annotated[
        float, Option("--depth", metavar="X", min=1e-3, help="White noise, in uK arcmin.")
    ] = 6.0,
    polarisation: Annotated[bool, Option("--polarisation", help="Q and U, not T.")] = False,
) -> None:
    """The CMB of Planck 2015: a patch with a central hole, or the sky without the Galaxy."""
    names = ["q", "u"] if polarisation else ["t"]
    files = [*names, *(f"truth_{name}" for name in names), "mask"]
    paths = run.folder("mock", [*(f"{name}.fits" for name in files), "spectrum.txt"])

    import numpy as np

    from refield.cli.shared.quick_look import quick_look
    from refield.io.geometry import Geometry
    from refield.io.quantities import parse_angle
    from refield.mocks.cmb import cmb_map, planck_2015_spectra
    from refield.mocks.gaussian import gaussian_field
    from refield.mocks.masks import central_hole, galactic_mask
    from refield.mocks.noise import observe
    from refield.plots.maps import ColourScale, Panel
    from refield.spaces.grid import Grid
    from refield.spaces.space import Space
    from refield.spectra.pixelised import pixelise

    spin = 2 if polarisation else 0
    spectra = planck_2015_spectra(lmax=_LMAX, spin=spin)
    space: Space
    flags: list[object] = []
    if nside:
        sky = pixelise(nside, spectra, noise=0.0, lmax=min(8 * nside, _LMAX), spin=spin)
        space, geometry = sky.space, Geometry.healpix(nside, "galactic")
        truth = gaussian_field(space, sky.spectrum, rng=run.rng) + sky.draw_unresolved(run.rng)[0]
        mask = galactic_mask(sky.space, np.radians(_GALAXY_DEGREES))
    else:
        space = Grid((grid, grid), parse_angle(size, "--size"), spin=spin)
        geometry = Geometry.sky(space.pixel_shape, space.pixel, longitude_grows=True)
        arcmin = float(f"{_BEAM_PIXELS * 60 * np.degrees(space.pixel[0]):.3g}")
        beam = np.radians(arcmin / 60) if space.nyquist < _LMAX else 0.0
        flags += ["--beam", f"{arcmin:g}arcmin"] * bool(beam)
        lmax = min(_LMAX, int(2 * space.nyquist))
        truth = cmb_map(space, spectra, lmax=lmax, beam=beam, rng=run.rng)
        mask = central_hole(space.pixel_shape, _HOLE_SIDE)
    sigma = float(f"{depth / (60 * np.degrees(np.sqrt(space.pixel_volume))):.4g}")
    data = observe(truth, noise=sigma, mask=mask, rng=run.rng)

    data, truth = (each.reshape(-1, *space.pixel_shape) for each in (data, truth))
    for name, values in zip(files, (*data, *truth, mask), strict=True):
        unit = None if name == "mask" else "uK"
        run.write_maps(paths[f"{name}.fits"], {name.upper(): values}, geometry, units=unit)
    tables = spectra if isinstance(spectra, tuple) else (spectra,)
    power = tuple(table.power for table in tables) if spin else tables[0].power
    run.write_spectrum(paths["spectrum.txt"], tables[0].k, power, angular=True, unit="uK")
    scale = ColourScale.signed(truth[0], f"{names[0].upper()} [uK]")
    panels = [Panel("Truth", truth[0], scale), Panel("Data", data[0], scale)]
    run.plot(lambda: quick_look(panels, geometry))
    run.say(f"Mock: {geometry}, {mask.mean():.1%} observed, with {sigma:g} uK of noise a pixel")
    flags += ["--noise", f"{sigma:g}uK", "--spectrum", paths["spectrum.txt"]]
    run.suggest("bandpowers", *(paths[f"{name}.fits"] for name in names), *flags)
