"""``refield mock nbody``."""

from typing import Annotated

from typer import Option

from refield.cli.density.options import OmegaMatter
from refield.cli.shared.options import OMEGA_MATTER, SpectrumOptions
from refield.cli.shared.run import Run


def command(
    spectrum: SpectrumOptions,
    run: Run,
    box: Annotated[str, Option("--box", metavar="SIZE", help="The cube's side.")] = "250Mpc/h",
    grid: Annotated[
        int, Option("--grid", metavar="N", min=4, help="Particles, and cells, a side.")
    ] = 64,
    steps: Annotated[int, Option("--steps", metavar="N", min=0, help="With 0, 2LPT alone.")] = 10,
    omega_matter: OmegaMatter = OMEGA_MATTER,
) -> None:
    """Dark matter evolved by gravity: 2LPT initial conditions and a particle-mesh run.

    --spectrum is the linear spectrum at the final time; without it, Planck's today.
    """
    paths = run.folder("mock", ["truth.fits", "particles.fits"])

    from refield.cli.mock._density import mock_grid, mock_spectrum
    from refield.cli.shared.quick_look import quick_look
    from refield.io.geometry import Geometry
    from refield.mocks.nbody import nbody_snapshot
    from refield.plots.density import density_scale
    from refield.plots.maps import Panel
    from refield.spectra.velocity import linear_growth_rate
    from refield.support.errors import InputError

    if not 0 < omega_matter <= 1:
        raise InputError(f"--omega-matter must be above 0 and at most 1, not {omega_matter}.")
    mesh = mock_grid(box, grid, spectrum.little_h, arrays=20)
    linear = mock_spectrum(spectrum, run, nonlinear=False)
    snapshot = nbody_snapshot(mesh, linear, steps=steps, rng=run.rng)
    delta, geometry = snapshot.delta(), Geometry.box(mesh.shape, mesh.pixel)
    velocities = snapshot.velocities(growth_rate=linear_growth_rate(omega_matter))
    names = ("x", "y", "z", "vx", "vy", "vz")

    run.write_maps(paths["truth.fits"], {"TRUTH": delta}, geometry)
    run.write_table(
        paths["particles.fits"],
        dict(zip(names, [*snapshot.positions.T, *velocities.T], strict=True)),
        units={name: "km/s" if name.startswith("v") else "Mpc/h" for name in names},
    )
    run.plot(lambda: quick_look([Panel("Truth", 1 + delta, density_scale(1 + delta))], geometry))
    run.say(f"Mock: {geometry}, delta up to {delta.max():.4g}, {delta.size} particles")
    cells = grid if grid % 2 else grid // 2
    run.suggest(
        "mock",
        "survey",
        "--field",
        paths["truth.fits"],
        "--box",
        f"{mesh.size[0]:g}",
        "--grid",
        cells,
        "--out",
        "survey",
    )
