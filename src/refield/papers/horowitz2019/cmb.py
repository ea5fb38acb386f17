"""Section 3.3 and appendix B: a patch of the CMB with a hole."""

import numpy as np

from refield.estimators.messenger import Messenger
from refield.estimators.wiener import WienerFilter
from refield.io.records import Record
from refield.mocks.cmb import PLANCK_2015, cmb_map
from refield.mocks.imaging import central_hole, observe
from refield.papers.horowitz2019.settings import CMBSettings
from refield.solvers.lbfgs import LBFGS
from refield.solvers.linear import LinearSystem
from refield.spaces.bands import Bands
from refield.spaces.grid import Grid
from refield.spectra.boltzmann import cmb_spectrum
from refield.support.arrays import Array, dot


def reconstruct(*, settings: CMBSettings, epsilon: float, rng: np.random.Generator) -> Record:
    """Figs. 8, 12 and 13, and the race against the messenger method."""
    grid = Grid((settings.pixels,) * 2, np.radians(settings.degrees))
    table = cmb_spectrum(PLANCK_2015, lmax=settings.lmax)

    def spectrum(ell: Array) -> Array:
        return np.where(ell <= settings.lmax, table(np.maximum(ell, grid.fundamental / 2)), 0.0)

    truth = cmb_map(grid, table, lmax=settings.lmax, rng=rng)
    sigma = settings.depth / (60 * settings.degrees / settings.pixels)
    mask = central_hole(grid.shape, settings.hole)
    data = observe(truth, noise=sigma, mask=mask, rng=rng)
    wiener = WienerFilter(grid, spectrum, noise=sigma, mask=mask, periodic=False, form="signal")
    exact, model = wiener.fit(data), wiener.model

    # Each mode is scaled by its curvature in an unmasked map, as the messenger method does too.
    scaling = 1 / (1 + model.gain**2 / sigma**2)
    rhs = wiener.form.system(np.nan_to_num(data)).rhs
    system = LinearSystem(model.curvature, rhs, scaling.__mul__, model.prior.field_norm)
    limits = {"rule": "energy", "max_iterations": settings.max_iterations, "strict": False}
    early: dict[int, Array] = {}

    def keep(iteration: int, x: Array) -> None:
        if iteration in settings.snapshots:
            early[iteration] = x.copy()

    stopped = LBFGS(tolerance=epsilon, **limits).solve(system)
    tight = LBFGS(tolerance=settings.tight_epsilon, callback=keep, **limits).solve(system)
    messengers = [
        Messenger(
            tolerance=epsilon, cooling=settings.cooling, stage_tolerance=each, **limits
        ).solve(model, data)
        for each in settings.stage_tolerances
    ]
    messengers.sort(key=lambda run: run.convergence.iterations)

    def excess_chi2(x: Array) -> float:
        return dot(x - exact.white_modes, model.curvature(x - exact.white_modes))

    bands = Bands(np.linspace(0, min(settings.lmax, grid.nyquist), settings.bands + 1))
    runs = {
        "stopped": stopped,
        "tight": tight,
        "messenger": messengers[0],
        "slowest": messengers[-1],
    }
    stages = [*early.values(), stopped.x, tight.x]
    power = [bands.total(model.space, np.abs(x) ** 2) for x in (*stages, exact.white_modes)]
    return {
        "box": settings.degrees,
        "mask": mask,
        "sigma": np.full(grid.shape, sigma),
        "truth": truth,
        "data": data,
        "mean": model.field(stopped.x),
        "exact": exact.mean,
        "exact_iterations": exact.convergence.iterations,
        "energy": stopped.convergence.history["energy"],
        "stages": [model.field(x) for x in stages],
        "stage_iterations": [*early, stopped.convergence.iterations, tight.convergence.iterations],
        "ell": bands.average(model.space, model.space.wavenumbers),
        "power_errors": np.abs(np.array(power[:-1]) / power[-1] - 1),
        "cosmic_variance": np.sqrt(2 / (bands.counts(grid) * mask.mean())),
        **{f"{name}_iterations": run.convergence.iterations for name, run in runs.items()},
        **{f"{name}_converged": run.convergence.converged for name, run in runs.items()},
        **{f"{name}_excess": excess_chi2(run.x) for name, run in runs.items()},
    }
