"""``refield velocity``."""

import math
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Argument, Option

from refield.cli.shared.options import Columns, SpectrumOptions, Tolerance
from refield.cli.shared.run import Run
from refield.cli.velocity.options import POSITION_ROLES, FlowOptions, flow_spectrum
from refield.cli.velocity.output import FIELD_NAMES, write_flow
from refield.support.errors import InputError, warn

if TYPE_CHECKING:
    from refield.estimators.minimal_variance.regularisation import Regularisation
    from refield.estimators.velocity.catalogue import RadialVelocities
    from refield.estimators.velocity.filter import VelocityFit

_SUSPECT_SIGMAS = 4.0
# Velocity catalogues have few enough outliers that a chi2 / dof beyond this means wrong errors.
_SUSPECT_CHI2 = 1.5


def command(
    catalogue: Annotated[
        str,
        Argument(
            metavar="CATALOGUE",
            help="Roles: ra dec or l b; redshift or cz; mu mu_error or velocity velocity_error.",
        ),
    ],
    spectrum: SpectrumOptions,
    flow: FlowOptions,
    run: Run,
    columns: Columns = None,
    h0: Annotated[
        float | None,
        Option(
            "--h0", metavar="H0", help="For moduli, in km/s/Mpc; by default it is marginalised."
        ),
    ] = None,
    method: Annotated[
        Literal["umv", "wiener"],
        Option("--method", help="umv keeps the amplitude; wiener has the least error."),
    ] = "umv",
    regularise: Annotated[
        str | None,
        Option(
            "--regularise",
            metavar="RULE",
            help="For umv: noise:FRACTION, knee, modes:N, sn:THRESHOLD or none. By default chosen.",
        ),
    ] = None,
    solver: Annotated[
        Literal["dense", "iterative"] | None,
        Option("--solver", help="By default dense up to 15,000 objects."),
    ] = None,
    tolerance: Tolerance = None,
    samples: Annotated[
        int,
        Option(
            "--samples", metavar="K", min=2, help="Simulations for an iterative solve's errors."
        ),
    ] = 50,
    no_errors: Annotated[bool, Option("--no-errors", help="Skip the costly error maps.")] = False,
) -> None:
    """Density, 3-D velocity and bulk flow from radial peculiar velocities.

    Writes DELTA, VX, VY and VZ on Galactic axes, each with its _STD, and the table BULK.
    Objects are placed at their redshifts, which avoids the Malmquist bias of distance errors.
    """
    out = run.output("velocity.fits")

    from refield.estimators.velocity.filter import VelocityFilter
    from refield.estimators.velocity.maps import error_maps
    from refield.plots.flows import flow_figure
    from refield.spectra.velocity import linear_growth_rate

    regularisation = _regularisation(regularise)
    sample = _read(catalogue, columns, flow, h0, run)
    smoothing, cube, radii = flow.layout(sample.positions, spectrum.little_h)
    growth_rate = linear_growth_rate(flow.omega_matter)
    model = VelocityFilter(
        sample.positions,
        flow_spectrum(spectrum, run),
        noise=sample.errors,
        growth_rate=growth_rate,
        smoothing=smoothing,
        method=method,
        regularisation=regularisation,
        fit_expansion=sample.h0 is not None and h0 is None,
        solver="conjugate-gradient" if solver == "iterative" else solver,
        tolerance=tolerance,
    )
    fit = model.fit(sample.velocities)
    title = "Wiener filter" if method == "wiener" else f"UMV, {model.regularisation}"
    run.say(f"Method: {title}; {model.bias}")
    header = {
        "METHOD": title,
        "NOBJECTS": len(sample.positions),
        "SMOOTH": smoothing,
        "GROWTH": growth_rate,
        "SLOPE": model.bias.map_slope,
        "SLOPEDAT": model.bias.data_slope,
        **_check_model(fit, sample.h0, run),
    }

    fields, bulk_flow = fit.fields(cube.points).reshape(4, *cube.shape), fit.bulk_flow(radii)
    maps = dict(zip(FIELD_NAMES, fields, strict=True))
    bulk = {"radius": radii, **dict(zip(("vx", "vy", "vz"), bulk_flow.T, strict=True))}
    errors = None if no_errors else error_maps(model, cube, radii, samples=samples, rng=run.rng)
    shown = abs(radii - 50).argmin()
    text = ", ".join(f"{value:.0f}" for value in bulk_flow[shown])
    if errors is not None:
        maps |= {f"{name}_STD": std for name, std in zip(FIELD_NAMES, errors.std, strict=True)}
        maps["DELTA_SLOPE"] = errors.density_slope
        bulk |= {f"v{x}_error": std for x, std in zip("xyz", errors.bulk_flow_std.T, strict=True)}
        text += ") +- (" + ", ".join(f"{value:.0f}" for value in errors.bulk_flow_std[shown])
        if errors.samples:
            run.say(f"Errors: from {samples} simulations, so good to {(2 * samples) ** -0.5:.0%}")
    run.say(f"Grid: {cube.cells}^3 to +-{cube.radius:g} Mpc/h, smoothed by {smoothing:g} Mpc/h")
    run.say(f"Bulk flow within {radii[shown]:g} Mpc/h: ({text}) km/s on Galactic axes")
    write_flow(
        run,
        out,
        cube,
        maps,
        bulk,
        header=header,
        convergence=fit.convergence,
        goodness=fit.goodness,
    )
    run.plot(
        lambda: flow_figure(
            fields,
            cube.radius,
            title=title,
            radii=radii,
            bulk_flow=bulk_flow,
            density_std=maps.get("DELTA_STD"),
            bulk_flow_std=errors.bulk_flow_std if errors else None,
        )
    )


def _read(
    path: str, columns: str | None, flow: FlowOptions, h0: float | None, run: Run
) -> "RadialVelocities":
    from refield.estimators.velocity.catalogue import from_moduli, from_velocities
    from refield.io.catalogues import read_catalogue

    measured = "mu mu_error | velocity velocity_error"
    table = read_catalogue(path, *POSITION_ROLES, measured, columns=columns)
    moduli = "mu" in table
    keep, directions, cz = flow.select(table, run, moduli=moduli)
    options = {"dispersion": flow.speeds(moduli=moduli)[0], "omega_matter": flow.omega_matter}
    if moduli:
        values, errors = table["mu"][keep], table["mu_error"][keep]
        sample = from_moduli(directions, cz, values, errors, h0=h0, **options)
    else:
        values, errors = table["velocity"][keep], table["velocity_error"][keep]
        sample = from_velocities(directions, cz, values, errors, **options)
    source = "linear in the moduli" if moduli else "as given, in the CMB frame"
    merged = f", after merging {sample.repeats} repeats" if sample.repeats else ""
    run.say(
        f"Velocities: {len(sample.positions)}{merged}; {source}; "
        f"{options['dispersion']:g} km/s added to the errors"
    )
    run.say("Malmquist bias: objects lie at their redshifts; biases of selection are not corrected")
    return sample


def _check_model(fit: "VelocityFit", h0: float | None, run: Run) -> dict[str, Any]:
    """Report the H0 that the data prefer, warn of a poor fit, and return the header's entries."""
    outflow, error = fit.expansion
    if h0 is None:
        finding = f"an outflow of {outflow:.1%} +- {error:.1%} of the Hubble flow"
        remedy, record = "Check the H0 with which they were derived.", {"OUTFLOW": outflow}
        run.say(f"H0: the catalogue's own; the velocities hold {finding}")
    else:
        best = h0 * math.exp(outflow)
        finding = f"H0 = {best:.2f} +- {best * error:.2f} km/s/Mpc"
        remedy, record = "Leave out --h0.", {"H0FIT": best, "H0ERR": best * error}
        how = "marginalised" if fit.filter.fit_expansion else f"held at {h0:g}"
        run.say(f"H0: {how}; the data give {finding}")
    goodness = fit.goodness
    if not fit.filter.fit_expansion and abs(outflow) > _SUSPECT_SIGMAS * error:
        warn(f"The data give {finding}, which the map shows as a false void or excess. {remedy}")
    elif abs(math.log(goodness.reduced_chi2 or 1e-300)) > math.log(_SUSPECT_CHI2) and (
        min(goodness.p_value, 1 - goodness.p_value) < 1e-6
    ):
        warn(
            f"Velocities, errors and spectrum disagree: {goodness}, where 1 is expected, so the "
            "errors cannot be trusted. Look for outliers; check units, --frame and --dispersion."
        )
    return record


def _regularisation(text: str | None) -> "Regularisation | None":
    from refield.estimators.minimal_variance import regularisation as rules

    try:
        match (text or "auto").lower().split(":"):
            case ["auto"]:
                return None
            case ["none"]:
                return rules.SignalToNoiseCut(0.0)
            case ["knee"]:
                return rules.Truncation()
            case ["modes", count]:
                return rules.Truncation(int(count))
            case ["sn", threshold]:
                return rules.SignalToNoiseCut(float(threshold))
            case ["noise", fraction]:
                return rules.AddedNoise(float(fraction))
    except ValueError as error:
        if isinstance(error, InputError):
            raise InputError(f"--regularise {text}: {error}") from None
    raise InputError(
        f"--regularise {text}: give one such as noise:0.03, knee, modes:200, sn:1, none."
    )
