"""``refield wiener``."""

from typing import TYPE_CHECKING, Annotated

import typer

from refield.cli.shared.options import MapOptions, Samples, SpectrumOptions, Tolerance
from refield.cli.shared.run import Run

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from refield.cli.shared.load_map import LoadedMap
    from refield.support.arrays import Array


def command(
    map_file: Annotated[
        str, typer.Argument(metavar="MAP", help="A 1-3 D FITS image or npy array, or HEALPix.")
    ],
    spectrum: SpectrumOptions,
    options: MapOptions,
    run: Run,
    samples: Samples = 0,
    tolerance: Tolerance = None,
) -> None:
    """Wiener-filter a map: remove noise and beam, and fill in the mask.

    Writes MEAN to a FITS file, and with --samples also STD and SAMPLES.
    """
    out = run.output("wiener.fits")

    import numpy as np

    from refield.cli.shared.load_map import load_map
    from refield.estimators.wiener.filter import wiener_filter
    from refield.estimators.wiener.pixel_averages import PixelAverages
    from refield.support.memory import require_memory
    from refield.support.sampling import child_streams

    seen = load_map([map_file], options, spectrum, run)
    # The samples are held twice as they are stacked, and again as they are written.
    require_memory(
        3 * samples * seen.data.nbytes, f"Keeping {samples} samples", remedy="Lower --samples."
    )
    fit = wiener_filter(
        seen.data,
        seen.space,
        seen.spectrum,
        noise=seen.noise,
        mask=seen.mask,
        beam=seen.beam,
        periodic=seen.periodic,
        tolerance=tolerance,
    )
    posterior = PixelAverages(fit, seen.data, seen.sky) if seen.sky else fit
    maps = {"MEAN": posterior.mean}
    if samples:
        children = child_streams(samples, run.rng)
        drawn = np.stack([posterior.sample(rng=child) for child in children])
        maps["STD"] = np.sqrt(sum((sample - maps["MEAN"]) ** 2 for sample in drawn) / samples)
        maps["SAMPLES"] = drawn
        run.say(f"Samples: {samples}, so STD is good to {(2 * samples) ** -0.5:.0%} in each pixel")
    run.write_maps(
        out,
        maps,
        seen.geometry,
        units=seen.unit,
        header=seen.header,
        convergence=fit.convergence,
        goodness=fit.goodness,
    )
    run.plot(lambda: _picture(seen, maps))


def _picture(seen: "LoadedMap", maps: dict[str, "Array"]) -> "Figure":
    import numpy as np

    from refield.cli.shared.quick_look import quick_look
    from refield.plots.maps import ColourScale, Panel

    data = np.where(seen.mask, seen.data, np.nan)
    scale = ColourScale.signed(data, seen.unit or "map units")
    panels = [Panel("Data", data, scale), Panel("Wiener filter", maps["MEAN"], scale)]
    if "STD" in maps:
        panels.append(Panel("One sample", maps["SAMPLES"][0], scale))
        panels.append(Panel("Error", maps["STD"], ColourScale.positive(maps["STD"], scale.label)))
    return quick_look(panels, seen.geometry)
