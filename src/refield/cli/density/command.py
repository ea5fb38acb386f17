"""``refield density``."""

from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from refield.cli.density.method_options import MotionOptions, PenaltyOptions
from refield.cli.density.options import BiasOptions, NoPixelWindow, SurveyOptions
from refield.cli.shared.chain_options import ChainOptions
from refield.cli.shared.options import Samples, SpectrumOptions, Tolerance
from refield.cli.shared.run import Run

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from refield.cli.density.counts import Survey
    from refield.support.arrays import Array


def command(
    galaxies: Annotated[
        str,
        Argument(
            metavar="COUNTS|CATALOGUE",
            help="Counts on a 1-3 D grid or HEALPix, or a table of x y z or of sky and redshift.",
        ),
    ],
    spectrum: SpectrumOptions,
    options: SurveyOptions,
    bias: BiasOptions,
    penalty: PenaltyOptions,
    motion: MotionOptions,
    chain: ChainOptions,
    run: Run,
    method: Annotated[
        str,
        Option(
            "--method",
            metavar="NAME",
            help="lognormal, wiener, gapmap or real-space. Without a spectrum: inverse-weighting, "
            "maxent, maxent-gaussian, maxent-signed, tikhonov, ridge, cobe or richardson-lucy.",
        ),
    ] = "lognormal",
    mean_count: Annotated[
        float | None,
        Option("--mean-count", metavar="N", help="Galaxies in a complete cell; else estimated."),
    ] = None,
    no_pixel_window: NoPixelWindow = False,
    samples: Samples = 0,
    solver: Annotated[
        str | None, Option("--solver", metavar="NAME", help="Such as nonlinear-krylov.")
    ] = None,
    tolerance: Tolerance = None,
) -> None:
    """Reconstruct the density of matter from counts or a catalogue of galaxies.

    Writes DELTA, COUNTS and COMPLETENESS to a FITS file, and with --samples also MEAN and STD.
    The lognormal DELTA is the most probable map, too low where data are thin; MEAN is not.
    """
    out = run.output("density.fits")

    from refield.cli.density.counts import load_survey
    from refield.cli.density.method_options import Tuning
    from refield.cli.density.methods import Problem, choose_method

    tuning = Tuning(penalty, motion, chain, options.omega_matter, spectrum.little_h)
    chosen = choose_method(method, samples=samples, bias=bias.read(), tuning=tuning)
    survey = load_survey(galaxies, options, spectrum, run, needs_spectrum=chosen.needs_spectrum)
    problem = Problem(
        survey,
        bias.read(),
        mean_count,
        not no_pixel_window,
        samples,
        solver,
        tolerance,
        run,
        tuning,
    )
    chosen.check_memory(problem)
    goodness = problem.scatter()
    estimate = chosen.estimate(problem)

    maps = {"DELTA": estimate.fit.delta, "COUNTS": survey.counts}
    maps |= {"COMPLETENESS": survey.completeness, **estimate.maps}
    header = {"METHOD": method, "NBAR": estimate.fit.mean_count, **survey.header, **estimate.header}
    run.say(f"Mean count: {estimate.fit.mean_count:.4g} in a cell of completeness 1")
    run.write_maps(
        out,
        maps,
        survey.geometry,
        tables=survey.tables | estimate.tables,
        header=header,
        convergence=estimate.fit.convergence,
        goodness=goodness,
    )
    run.plot(lambda: _picture(survey, maps))


def _picture(survey: "Survey", maps: dict[str, "Array"]) -> "Figure":
    import numpy as np

    from refield.cli.shared.quick_look import quick_look
    from refield.plots.density import count_scale, density_scale
    from refield.plots.maps import ColourScale, Panel, map_figure

    seen = survey.completeness > 0
    counts, share = (np.where(seen, maps[name], np.nan) for name in ("COUNTS", "COMPLETENESS"))
    scale = density_scale(1 + maps["DELTA"])
    panels = [
        Panel("Counts", counts, count_scale(counts)),
        Panel("Completeness", share, ColourScale(0, float(np.nanmax(share)), "$w$")),
        Panel("Estimate", 1 + maps["DELTA"], scale),
    ]
    if "STD" in maps:
        panels.append(Panel("Mean", 1 + maps["MEAN"], scale))
        panels.append(
            Panel("Error", maps["STD"], ColourScale.positive(maps["STD"], r"$\sigma_\delta$"))
        )
    if "AXES" not in survey.header or survey.catalogue is None:
        return quick_look(panels, survey.geometry)
    # The usual slice would be the Galactic plane, which surveys cannot see.
    height, width, _ = np.array(survey.catalogue.grid.size) / 2
    middle = seen.shape[2] // 2
    return map_figure(
        [Panel(f"{each.title}, $x = 0$", each.values[..., middle], each.scale) for each in panels],
        extent=(-width, width, -height, height),
        axis_labels=("Galactic $y$ [Mpc/h]", "Galactic $z$ [Mpc/h]"),
    )
