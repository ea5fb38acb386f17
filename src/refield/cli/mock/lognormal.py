"""``refield mock lognormal``."""

from typing import Annotated

from typer import Option

from refield.cli.shared.options import SpectrumOptions
from refield.cli.shared.run import Run

_BANDS = 24


def command(
    spectrum: SpectrumOptions,
    run: Run,
    box: Annotated[
        str | None, Option("--box", metavar="SIZE", help="The periodic cube's side; 250Mpc/h.")
    ] = None,
    grid: Annotated[
        int | None, Option("--grid", metavar="N", min=2, help="Cells a side; 64.")
    ] = None,
    nside: Annotated[
        int | None, Option("--nside", metavar="N", min=1, help="A HEALPix map, from a C_l.")
    ] = None,
    mean_count: Annotated[
        float, Option("--mean-count", metavar="N", help="Galaxies in a cell, for counts.fits.")
    ] = 1.0,
    pixel_window: Annotated[
        bool, Option("--pixel-window", help="Cells average a field that has this spectrum.")
    ] = False,
) -> None:
    """A lognormal density with a given spectrum, in a cube or on HEALPix, and counts from it.

    achieved.ecsv compares the spectrum that was requested, the one that a lognormal field can
    achieve, and the one measured in this field. Without --spectrum it is non-linear matter.
    """
    paths = run.folder("mock", ["truth.fits", "counts.fits", "spectrum.txt", "achieved.ecsv"])

    from refield.cli.mock._density import mock_grid, mock_spectrum
    from refield.cli.shared.quick_look import quick_look
    from refield.io.geometry import Geometry
    from refield.mocks.lognormal import lognormal_field
    from refield.mocks.survey import poisson_counts
    from refield.plots.density import count_scale, density_scale
    from refield.plots.maps import Panel
    from refield.spaces.bands import Bands, measure_spectrum
    from refield.spaces.space import Space
    from refield.spaces.sphere import Sphere
    from refield.spectra.lognormal import lognormal_spectrum
    from refield.support.errors import InputError
    from refield.support.memory import require_memory

    space: Space
    if nside:
        if box or grid or not (table := spectrum.read(dimensions=2)).angular:
            raise InputError("--nside needs a C_l or D_l as --spectrum, and no --box or --grid.")
        require_memory(8.0 * 16 * 12 * nside**2, "This mock", remedy="Lower --nside.")
        space, geometry, power = Sphere(nside), Geometry.healpix(nside), table.spectrum
    else:
        space = cube = mock_grid(box or "250", grid or 64, spectrum.little_h, arrays=12)
        geometry = Geometry.box(cube.shape, cube.pixel)
        power = mock_spectrum(spectrum, run, nonlinear=True)
    transformed = lognormal_spectrum(space, power, pixel_window=pixel_window)
    delta = lognormal_field(space, transformed, rng=run.rng)
    counts = poisson_counts(delta, space, mean_count=mean_count, rng=run.rng)

    run.write_maps(paths["truth.fits"], {"TRUTH": delta}, geometry)
    run.write_maps(paths["counts.fits"], {"COUNTS": counts}, geometry)
    run.write_spectrum(paths["spectrum.txt"], power.k, power.power, angular=bool(nside))
    bands = Bands.logarithmic(space, _BANDS)
    measured = measure_spectrum(delta, space, bands)
    columns = {
        "l" if nside else "k": measured.k,
        "requested": bands.average(space, transformed.requested),
        "achieved": bands.average(space, transformed.achieved),
        "measured": measured.power,
        "modes": measured.counts,
    }
    units = {"k": "h/Mpc"} | dict.fromkeys(("requested", "achieved", "measured"), "(Mpc/h)^3")
    run.write_table(paths["achieved.ecsv"], columns, units=None if nside else units)
    panels = [
        Panel("Truth", 1 + delta, density_scale(1 + delta)),
        Panel("Counts", counts, count_scale(counts)),
    ]
    run.plot(lambda: quick_look(panels, geometry))
    run.say(f"Lognormal field: {transformed}")
    run.say(f"Mock: {geometry}, delta up to {delta.max():.4g}, {counts.sum()} galaxies")
    flags = ["--periodic"] * (not nside) + ["--no-pixel-window"] * (not pixel_window)
    run.suggest("density", paths["counts.fits"], "--spectrum", paths["spectrum.txt"], *flags)
