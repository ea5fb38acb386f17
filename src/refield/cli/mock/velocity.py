"""``refield mock velocity``."""

from typing import Annotated

from typer import Option

from refield.cli.shared.options import Columns, SpectrumOptions
from refield.cli.shared.run import Run
from refield.cli.velocity.options import POSITION_ROLES, FlowOptions, flow_spectrum
from refield.cli.velocity.output import FIELD_NAMES, write_flow
from refield.support.errors import InputError

_DEPTH = 6000.0


def command(
    spectrum: SpectrumOptions,
    flow: FlowOptions,
    run: Run,
    objects: Annotated[int, Option("--objects", metavar="N", min=1, help="How many.")] = 2050,
    avoidance: Annotated[
        str, Option("--avoidance", metavar="ANGLE", help="The lowest Galactic latitude.")
    ] = "15deg",
    distance_error: Annotated[
        float, Option("--distance-error", metavar="SHARE", min=0, help="Of each distance.")
    ] = 0.19,
    h0: Annotated[float, Option("--h0", metavar="H0", min=31, max=149, help="km/s/Mpc.")] = 75.0,
    like: Annotated[
        str | None,
        Option("--like", metavar="CATALOGUE", help="Take its positions, and its errors if any."),
    ] = None,
    columns: Columns = None,
) -> None:
    """Redshifts and distance moduli of objects in a linear flow.

    Without --like they fill a sphere out to --max-cz, 6000km/s by default, as in SEcat.
    """
    paths = run.folder("mock", ["catalogue.ecsv", "truth.fits", "spectrum.txt"])

    import numpy as np

    from refield.estimators.velocity.catalogue import redshift_positions
    from refield.io.catalogues import read_catalogue
    from refield.io.quantities import parse_angle
    from refield.mocks.velocity_catalogue import flow_field, survey_positions
    from refield.operators.velocity.moduli import hubble_flow_modulus, velocity_per_magnitude
    from refield.plots.flows import flow_figure
    from refield.spectra.velocity import linear_growth_rate

    dispersion, low, high = flow.speeds(moduli=True)
    table = None
    if like:
        optional = ["mu_error", "velocity_error"]
        table = read_catalogue(like, *POSITION_ROLES, optional=optional, columns=columns)
        keep, directions, cz = flow.select(table, run, moduli=True)
    else:
        high = high if flow.max_cz else _DEPTH
        if not low < high:
            raise InputError(f"--max-cz must be above --min-cz, which is {low:g} km/s.")
        latitude = np.degrees(parse_angle(avoidance, "--avoidance"))
        places = survey_positions(objects, nearest=low, depth=high, avoidance=latitude, rng=run.rng)
        cz = np.linalg.norm(places, axis=1)
        directions = places / cz[:, None]
    positions = redshift_positions(directions, cz, flow.omega_matter)
    scale = velocity_per_magnitude(cz, flow.omega_matter)
    errors = np.full(len(cz), 5 / np.log(10) * distance_error)
    if table is not None and "mu_error" in table:
        errors = table["mu_error"][keep]
    elif table is not None and "velocity_error" in table:
        errors = table["velocity_error"][keep] / scale

    power = flow_spectrum(spectrum, run)
    smoothing, cube, radii = flow.layout(positions, spectrum.little_h)
    truth = flow_field(
        positions,
        power,
        growth_rate=linear_growth_rate(flow.omega_matter),
        points=cube.points,
        radii=radii,
        smoothing=smoothing,
        rng=run.rng,
    )
    velocities = truth.velocities + run.rng.normal(0, dispersion, len(cz))
    at_rest = hubble_flow_modulus(cz, directions, h0=h0, omega_matter=flow.omega_matter)
    x, y, z = directions.T
    catalogue = {
        "l": np.degrees(np.arctan2(y, x)) % 360,
        "b": np.degrees(np.arcsin(z)),
        "cz_cmb": cz,
        "mu": at_rest - velocities / scale + run.rng.normal(0, errors),
        "mu_error": errors,
        "true_velocity": velocities,
    }
    units = {"l": "deg", "b": "deg", "cz_cmb": "km/s", "true_velocity": "km/s"}
    run.write_table(paths["catalogue.ecsv"], catalogue, units=units, header={"H0": h0})
    fields = truth.fields.reshape(4, *cube.shape)
    bulk = {"radius": radii, **dict(zip(("vx", "vy", "vz"), truth.bulk_flow.T, strict=True))}
    maps = dict(zip(FIELD_NAMES, fields, strict=True))
    write_flow(run, paths["truth.fits"], cube, maps, bulk, header={"SMOOTH": smoothing})
    run.write_spectrum(paths["spectrum.txt"], power.k, power.power, angular=False, dimensions=3)
    run.plot(
        lambda: flow_figure(
            fields, cube.radius, title="Truth", radii=radii, bulk_flow=truth.bulk_flow
        )
    )

    run.say(f"Mock: {len(cz)} objects to c z = {cz.max():.0f} km/s, with H0 = {h0:g}")
    flags = {"spectrum": paths["spectrum.txt"], "radius": f"{cube.radius:g}", "grid": cube.cells}
    flags["smooth"] = f"{smoothing:g}"
    for name in ("min_cz", "dispersion", "omega_matter"):
        if getattr(flow, name) != getattr(FlowOptions, name):
            flags[name.replace("_", "-")] = getattr(flow, name)
    words = [word for name, value in flags.items() for word in (f"--{name}", value)]
    run.suggest("velocity", paths["catalogue.ecsv"], *words)
