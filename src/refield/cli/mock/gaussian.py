"""``refield mock gaussian``."""

from typing import Annotated

from typer import Option

from refield.cli.shared.options import MapOptions, SpectrumOptions
from refield.cli.shared.run import Run

_MAPS = ("data", "mask", "noise", "truth")


def command(
    spectrum: SpectrumOptions,
    options: MapOptions,
    run: Run,
    shape: Annotated[
        str | None,
        Option("--shape", metavar="NX,NY,NZ", help="Pixels on 1 to 3 axes; 128,128 by default."),
    ] = None,
    nside: Annotated[
        int | None, Option("--nside", metavar="N", min=1, help="A HEALPix map, not a grid.")
    ] = None,
    masked: Annotated[
        float,
        Option("--masked", metavar="SHARE", min=0, max=0.99, help="Masked, without --mask."),
    ] = 0.2,
) -> None:
    """A Gaussian field on a grid or HEALPix, with beam, noise and mask.

    Without --spectrum it is the CMB on the sky, linear matter in a 3-D box of given pixel length,
    and else a field of unit variance. Without --noise, the noise is a third of the field's scatter.
    """
    paths = run.folder("mock", [*(f"{name}.fits" for name in _MAPS), "spectrum.txt"])

    import numpy as np

    from refield.cli.mock._gaussian import Scene, default_mask
    from refield.cli.shared.noise import read_noise
    from refield.cli.shared.quick_look import quick_look
    from refield.io.maps import Map, read_mask
    from refield.operators.pixels import UNSEEN
    from refield.plots.maps import ColourScale, Panel
    from refield.support.errors import InputError

    scene = Scene.from_options(shape, nside, options, spectrum)
    geometry, unit = scene.geometry, scene.table.unit
    truth, blurred = scene.draw(run.rng)
    reference = Map(truth, geometry, unit, "the mock")
    if options.mask is None:
        keep = default_mask(geometry, masked, run.rng)
    else:
        keep = read_mask(options.mask, reference)
    sigma = read_noise(options.noise or f"{truth.std() / 3:.2g}", reference, unit, keep)
    keep &= np.isfinite(sigma)
    if not keep.any():
        raise InputError("No pixel of the mock is left. Mask less of it.")
    data = np.where(keep, blurred + sigma * run.rng.standard_normal(truth.shape), np.nan)

    stored = np.where(keep, data, UNSEEN) if nside else data
    for name, values in zip(_MAPS, (stored, keep, sigma, truth), strict=True):
        units = None if name == "mask" else unit
        run.write_maps(paths[f"{name}.fits"], {name.upper(): values}, geometry, units=units)
    table = scene.table
    run.write_spectrum(
        paths["spectrum.txt"],
        table.spectrum.k,
        table.spectrum.power,
        angular=table.angular,
        unit=unit,
        dimensions=table.dimensions,
    )
    scale = ColourScale.signed(truth, unit or "map units")
    run.plot(
        lambda: quick_look([Panel("Truth", truth, scale), Panel("Data", data, scale)], geometry)
    )

    run.say(f"Spectrum: {table.description}")
    run.say(
        f"Mock: {geometry}, {keep.mean():.1%} observed; the field scatters by {truth.std():.3g} "
        f"and the noise by {np.median(sigma[keep]):.3g} {unit or ''}".rstrip()
    )
    flags = [f"--{name}={paths[f'{name}.fits']}" for name in ("noise", "mask")]
    flags += [f"--spectrum={paths['spectrum.txt']}", *scene.flags]
    run.suggest("wiener", paths["data.fits"], *(part for f in flags for part in f.split("=", 1)))
