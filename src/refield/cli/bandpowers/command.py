"""``refield bandpowers``."""

from typing import Annotated, Literal

from typer import Argument, Option

from refield.cli.shared.chain_options import ChainOptions, given, refuse_others
from refield.cli.shared.options import MapOptions, SpectrumOptions, Tolerance
from refield.cli.shared.run import Run


def command(
    map_file: Annotated[
        str, Argument(metavar="MAP", help="A 1-3 D FITS image or npy array, or HEALPix.")
    ],
    spectrum: SpectrumOptions,
    options: MapOptions,
    chain: ChainOptions,
    run: Run,
    second_file: Annotated[
        str | None, Argument(metavar="[MAP2]", help="With it, the maps are Q and U, or g1 and g2.")
    ] = None,
    bins: Annotated[
        str | None,
        Option(
            "--bins",
            metavar="2,10,20",
            help="Edges in l or k; a band excludes its upper one. One number is a count of bands.",
        ),
    ] = None,
    noise2: Annotated[
        str | None, Option("--noise2", metavar="SIGMA", help="That of MAP2, if it differs.")
    ] = None,
    method: Annotated[
        str,
        Option("--method", metavar="NAME", help="probing, simulations, exact, pseudo or gibbs."),
    ] = "probing",
    samples: Annotated[
        int | None,
        Option("--samples", metavar="K", min=1, help="The method's probes, simulations or sweeps."),
    ] = None,
    no_iterate: Annotated[
        bool, Option("--no-iterate", help="Keep --spectrum as the fiducial, whatever the data say.")
    ] = False,
    prior: Annotated[
        Literal["flat", "jeffreys"] | None,
        Option("--prior", help="gibbs: the prior on each amplitude; flat by default."),
    ] = None,
    tolerance: Tolerance = None,
) -> None:
    """Estimate the power spectrum in bands, with the least possible errors.

    Writes an ECSV table, and beside it the covariance and the windows of its amplitudes.
    """
    out = run.output("bandpowers.ecsv")
    gibbs = method == "gibbs"
    covariance = run.side_file("_covariance.ecsv")
    details = run.side_file("_chain.ecsv" if gibbs else "_windows.ecsv")

    from refield.cli.bandpowers import report
    from refield.cli.bandpowers.gibbs import sample_and_write
    from refield.cli.bandpowers.methods import METHODS, Request, choose_bands
    from refield.cli.shared.load_map import load_map
    from refield.support.errors import InputError, suggest

    if method not in (names := [*METHODS, "gibbs"]):
        raise InputError(f"--method {method}: there is no such method. {suggest(method, names)}")
    if not gibbs:
        refuse_others(given(chain) | ({"prior": prior} if prior else {}), (), method)
    if noise2 and not second_file:
        raise InputError("--noise2 is the noise of a second map. Give MAP2, or leave it out.")
    sources = [map_file, second_file] if second_file else [map_file]
    seen = load_map(sources, options, spectrum, run, noise2=noise2)
    request = Request(
        seen=seen,
        bands=choose_bands(bins, seen),
        pixel_window=not options.no_pixel_window,
        samples=samples,
        iterate=not no_iterate,
        tolerance=tolerance,
        run=run,
    )
    if gibbs:
        sample_and_write(request, chain, prior or "flat", (out, covariance, details))
        return
    result = METHODS[method](request)

    report.summarise(result, seen, run)
    columns, units = report.band_columns(result, seen)
    run.write_table(
        out,
        columns,
        units=units,
        header=seen.header | {"METHOD": method, "PASSES": result.passes},
        convergence=result.convergence,
        goodness=result.goodness,
    )
    run.write_table(covariance, report.covariance_columns(result))
    run.write_table(details, report.window_columns(result, seen))
    run.plot(lambda: report.picture(result, seen))
