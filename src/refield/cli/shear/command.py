"""``refield shear``."""

from typing import Annotated

from typer import Argument, Option

from refield.cli.shared.options import Columns, MapOptions, Samples, SpectrumOptions, Tolerance
from refield.cli.shared.run import Run

_METHODS = ("wiener", "ks")


def command(
    first: Annotated[
        str,
        Argument(metavar="G1|CATALOGUE", help="A map of g1, or a table of ra dec e1 e2 weight."),
    ],
    spectrum: SpectrumOptions,
    options: MapOptions,
    run: Run,
    second: Annotated[str | None, Argument(metavar="[G2]", help="The map of g2.")] = None,
    method: Annotated[
        str, Option("--method", metavar="wiener|ks", help="ks is Kaiser-Squires.")
    ] = "wiener",
    noise2: Annotated[
        str | None, Option("--noise2", metavar="SIGMA", help="That of g2, if it differs.")
    ] = None,
    smooth: Annotated[
        str | None,
        Option(
            "--smooth", metavar="SIGMA", help="Smooth the result by a Gaussian, such as 2arcmin."
        ),
    ] = None,
    flip_e1: Annotated[bool, Option("--flip-e1", help="Change the sign of g1.")] = False,
    flip_e2: Annotated[bool, Option("--flip-e2", help="Change the sign of g2.")] = False,
    b_modes: Annotated[
        bool, Option("--b-modes", help="Fit B too, with the table's BB or else E's spectrum.")
    ] = False,
    nside: Annotated[
        int | None,
        Option("--nside", metavar="N", min=1, help="Bin a catalogue in HEALPix, not by --pixel."),
    ] = None,
    columns: Columns = None,
    samples: Samples = 0,
    tolerance: Tolerance = None,
) -> None:
    """Map the lensing convergence from shear maps or a catalogue of ellipticities.

    Writes KAPPA_E and KAPPA_B to a FITS file, and with --samples also STD.
    """
    out = run.output("shear.fits")

    from refield.cli.shear import inputs
    from refield.estimators.shear.kaiser_squires import kaiser_squires
    from refield.estimators.shear.wiener import wiener_shear
    from refield.support.errors import InputError, suggest

    if method not in _METHODS:
        raise InputError(f"--method {method}: there is no such method. {suggest(method, _METHODS)}")
    if method == "ks" and options.beam:
        raise InputError("Kaiser-Squires cannot undo a beam. Leave out --beam.")
    if second is not None and (nside or columns):
        raise InputError("--nside and --columns are for a catalogue, but two maps were given.")
    if noise2 and not options.noise:
        raise InputError("--noise2 is the noise of g2 alone. Give --noise too.")
    signs = (-1 if flip_e1 else 1, -1 if flip_e2 else 1)
    sources = inputs.Sources(first, second, signs, nside, columns, noise2)
    seen, extras = sources.load(options, spectrum, run, model=method == "wiener")
    smoothing = inputs.smoothing_length(smooth, seen, spectrum.little_h)

    convergence = goodness = std = None
    if method == "ks":
        direct = kaiser_squires(
            seen.data,
            seen.space,
            mask=seen.mask,
            smoothing=smoothing,
            periodic=seen.periodic,
            noise=seen.noise if options.noise or extras else None,
        )
        kappa_e, kappa_b = direct.kappa_e, direct.kappa_b
        std = direct.std(samples, rng=run.rng)[0] if samples else None
    else:
        fit = wiener_shear(
            seen.data,
            seen.space,
            inputs.prior(seen, b_modes=b_modes),
            noise=seen.noise,
            mask=seen.mask,
            beam=seen.beam,
            smoothing=smoothing,
            periodic=seen.periodic,
            tolerance=tolerance,
        )
        convergence, goodness = fit.convergence, fit.goodness
        kappa_e, kappa_b = fit.kappa_e, fit.kappa_b if b_modes else fit.null_map()
        if samples:
            unresolved = 0.0 if smoothing else inputs.unresolved_variance(seen)
            std = (fit.std(samples, rng=run.rng)[0] ** 2 + unresolved) ** 0.5

    maps = {"KAPPA_E": kappa_e, "KAPPA_B": kappa_b} | ({} if std is None else {"STD": std})
    scatter = [each[seen.mask].std() for each in (kappa_e, kappa_b)]
    run.say("Where there are data, E scatters by {:.3g} and B by {:.3g}".format(*scatter))
    if samples:
        run.say(f"Samples: {samples}, so STD is good to {(2 * samples) ** -0.5:.0%} in each pixel")
    run.write_maps(
        out,
        maps | extras,
        seen.geometry,
        header=seen.header | {"METHOD": method},
        convergence=convergence,
        goodness=goodness,
    )
    run.plot(lambda: inputs.picture(seen, maps))
