"""Section 3.3 and appendix B: a patch of the CMB with a hole."""

from dataclasses import replace
from itertools import islice

import numpy as np

from refield.estimators.wiener.filter import WienerFilter
from refield.estimators.wiener.messenger import Messenger
from refield.io.records import Record
from refield.io.spectra import SpectrumTable
from refield.mocks.cmb import PLANCK_2015
from refield.papers.horowitz2019.settings import CMBSettings
from refield.scenarios.maps import CMB
from refield.solvers.lbfgs import LBFGS
from refield.solvers.linear import LinearSystem
from refield.spaces.bands import Bands
from refield.spaces.padding import pad_grid
from refield.spectra.boltzmann import cmb_spectrum
from refield.support.arrays import Array, dot


def reconstruct(*, settings: CMBSettings, epsilon: float, rng: np.random.Generator) -> Record:
    """Figs. 8, 12 and 13, and the race against the messenger method."""
    table, pixel = (
        cmb_spectrum(PLANCK_2015, lmax=settings.lmax),
        60 * settings.degrees / settings.pixels,
    )
    seen, fields = CMB(
        table=SpectrumTable(table, None, True, "uK", None, "Planck 2015"),
        lmax=settings.lmax,
        grid=settings.pixels,
        pixel=pixel,
        curved=True,
        periodic=False,
        beam=0,
        noise=settings.depth / pixel,
        footprint="square",
        masked=settings.hole**2,
    ).draw(rng)
    grid, truth, data, mask, sigma = seen.space, fields["field"], seen.data, seen.mask, seen.noise

    def spectrum(ell: Array) -> Array:
        return np.where(ell <= settings.lmax, table(np.maximum(ell, grid.fundamental / 2)), 0.0)

    padding = pad_grid(grid, round(settings.padding * settings.pixels))
    padded = padding.embed(np.nan_to_num(data))
    wiener = WienerFilter(
        padding.outer, spectrum, noise=sigma, mask=padding.embed(mask), form="signal"
    )
    exact, model = wiener.fit(padded), wiener.model

    # Each mode is scaled by its curvature in an unmasked map, as the messenger method does too.
    scaling = 1 / (1 + model.gain**2 / sigma**2)
    system = replace(wiener.form.system(padded), preconditioner=scaling.__mul__)
    stages, energy, stop = _optimise(system, settings, epsilon)
    messengers = [
        Messenger(
            rule="energy",
            tolerance=epsilon,
            max_iterations=settings.max_iterations,
            strict=False,
            cooling=settings.cooling,
            stage_tolerance=each,
        ).solve(model, padded)
        for each in settings.stage_tolerances
    ]
    messenger = min(messengers, key=lambda run: run.convergence.iterations)

    def excess_chi2(x: Array) -> float:
        return dot(x - exact.white_modes, model.curvature(x - exact.white_modes))

    bands = Bands(np.linspace(0, min(settings.lmax, grid.nyquist), settings.bands + 1))
    power = bands.total(model.space, np.abs([*stages.values(), exact.white_modes]) ** 2)
    return {
        "box": settings.degrees,
        "mask": mask,
        "sigma": np.full(grid.shape, sigma),
        "truth": truth,
        "data": data,
        "mean": padding.crop(model.field(stages[stop])),
        "exact": padding.crop(exact.mean),
        "exact_iterations": exact.convergence.iterations,
        "energy": energy[:stop],
        "stages": [padding.crop(model.field(x)) for x in stages.values()],
        "stage_iterations": list(stages),
        "ell": bands.average(model.space, model.space.wavenumbers),
        "power_errors": np.abs(power[:-1] / power[-1] - 1),
        "cosmic_variance": np.sqrt(2 / (bands.counts(grid) * mask.mean())),
        "stopped_iterations": stop,
        "stopped_converged": energy[stop - 1] <= epsilon,
        "stopped_excess": excess_chi2(stages[stop]),
        "messenger_iterations": messenger.convergence.iterations,
        "messenger_converged": messenger.convergence.converged,
        "messenger_excess": excess_chi2(messenger.x),
    }


def _optimise(
    system: LinearSystem, settings: CMBSettings, epsilon: float
) -> tuple[dict[int, Array], list[float], int]:
    """One run past the paper's rule: some iterates, each fall of chi^2, and where it is met."""
    stages, energy, stop = {}, [], 0
    steps = LBFGS(memory=1).steps(system, np.zeros_like(system.rhs))
    for count, step in enumerate(islice(steps, settings.max_iterations), 1):
        energy.append(step.energy)
        if not stop and step.energy <= epsilon:
            stop = count
        if count == stop or count in settings.snapshots:
            stages[count] = step.x.copy()
        if stop and step.energy <= settings.tight_epsilon:
            break
    return stages | {count: step.x}, energy, stop or count
