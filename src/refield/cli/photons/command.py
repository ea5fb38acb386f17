"""``refield photons``."""

from dataclasses import asdict
from typing import Annotated, Any

from typer import Argument, Option

from refield.cli.photons.options import InstrumentOptions, PriorOptions
from refield.cli.shared.run import Run

# The peak memory of a fit for each pixel of the counts, with its padding.
_BYTES_PER_PIXEL = 900
_LISTED = 5


def command(
    counts: Annotated[
        str, Argument(metavar="COUNTS", help="Photon counts: 1-D, 2-D, an energy cube or HEALPix.")
    ],
    instrument: InstrumentOptions,
    priors: PriorOptions,
    run: Run,
    method: Annotated[
        str,
        Option("--method", metavar="map|map-gauss|gibbs", help="The mode, or one of two means."),
    ] = "map",
    uncorrected: Annotated[
        bool,
        Option("--uncorrected-spectrum", help="Leave the map's uncertainty out of its spectrum."),
    ] = False,
    probes: Annotated[
        int, Option("--probes", metavar="N", min=0, help="Solves for the errors; 0 approximates.")
    ] = 32,
    tolerance: Annotated[
        float,
        Option("--tolerance", metavar="X", help="The map's last change, in its own errors."),
    ] = 0.1,
) -> None:
    """Split photon counts into diffuse emission and point sources (D3PO).

    Writes DIFFUSE, POINT, their _STD, MODEL, and the tables SOURCES and SPECTRUM to a FITS file.
    Fluxes are counts over exposure, in each pixel.
    """
    out = run.output("photons.fits")

    from refield.cli.photons.inputs import load_photons
    from refield.cli.photons.report import SKY_COLUMNS, picture, result_tables
    from refield.estimators.photons.fit import decompose_photons
    from refield.support.memory import require_memory

    seen = load_photons(counts, instrument, run)
    geometry = seen.counts.geometry
    require_memory(_BYTES_PER_PIXEL * seen.mask.size, f"A fit of {geometry}", remedy="Bin it.")
    options: dict[str, Any] = asdict(priors) | {"method": method}
    fit = decompose_photons(
        seen.counts.values,
        seen.space,
        psf=seen.psf,
        exposure=seen.exposure,
        background=seen.background,
        mask=seen.mask,
        corrected_spectrum=not uncorrected,
        probes=probes,
        periodic=instrument.periodic,
        tolerance=tolerance,
        rng=run.rng,
        **options,
    )
    fluxes = {
        "DIFFUSE": fit.diffuse,
        "DIFFUSE_STD": fit.diffuse_std,
        "POINT": fit.point,
        "POINT_STD": fit.point_std,
    }
    tables = result_tables(fit, geometry)
    units = dict.fromkeys([*fluxes, "flux", "flux_error"], seen.flux_unit or "")
    units |= dict.fromkeys([*SKY_COLUMNS, *"xy" * bool(geometry.nside)], "deg") | {"MODEL": "count"}
    header: dict[str, Any] = {"METHOD": method, "ETA": fit.eta, "THRESH": fit.threshold}
    if seen.energies:
        header["ENERGY"] = str(seen.energies)

    sources = tables["SOURCES"]
    run.say(f"Sources: {len(fit.sources)} above about {fit.threshold:.1f} sigma")
    for row in range(min(len(fit.sources), _LISTED)):
        run.say(
            f"  x {sources['x'][row]:7.1f}  y {sources['y'][row]:7.1f}  "
            f"flux {sources['flux'][row]:.3g} +- {sources['flux_error'][row]:.2g}"
        )
    run.write_maps(
        out,
        fluxes | {"MODEL": fit.model},
        geometry,
        units=units,
        tables=tables,
        header=header,
        convergence=fit.convergence,
        goodness=fit.goodness,
    )
    run.plot(lambda: picture(fit, seen))
