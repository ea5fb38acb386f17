"""The solvers against each other: convergence curves, Table 2, and the growth of the cost."""

import time
from typing import Any

import numpy as np
import pandas as pd

from refield.estimators.spectrum_free.maximum_entropy import maximum_entropy
from refield.estimators.wiener.filter import WienerFilter
from refield.io.records import Record
from refield.mocks.fields import gaussian_field
from refield.papers.kitaura2008.cases import Case, radius, scaled_power, structured_noise
from refield.papers.kitaura2008.measures import MAPS, quality
from refield.papers.kitaura2008.settings import CaseSettings, CurveSettings, ScalingSettings
from refield.solvers.beta_formulae import FORMULAE, NAMED_FORMULAE
from refield.solvers.by_name import linear_solver, minimiser
from refield.solvers.linear import LinearSolver
from refield.spaces.grid import Grid
from refield.spectra.cosmology import Cosmology
from refield.support.arrays import Array
from refield.validation.metrics import relative_error

_COMPARED_ITERATES = 10
_MOST_ITERATIONS = 2000
_FEWEST_PIXELS = 512


def curves(*, mocks: Record, fits: Record, settings: CurveSettings) -> Record:
    """For each case, an array [solver, iteration, quantity], NaN once a solver has stopped.

    The quantities are eqs. 144, 143 and 141, and the error against the converged map.
    """
    options: dict[str, Any] = {
        "rule": "iterations",
        "max_iterations": settings.iterations,
        "strict": False,
    }
    record: dict[str, Array] = {"solvers": np.array(list(settings.solvers))}
    for key, name in [*zip(MAPS, MAPS, strict=True), ("plain", "noise")]:
        wiener = Case.stored(mocks, name).filter(preconditioned=key != "plain")
        data, truth, exact = mocks[f"{name}_data"], mocks[f"{name}_truth"], fits[f"{name}_proper"]
        record[key] = np.full((len(settings.solvers), settings.iterations, 4), np.nan)
        for rows, choice in zip(record[key], settings.solvers.values(), strict=True):
            maps = _iterates(wiener, data, linear_solver(**choice | options))
            for row, before, now in zip(rows, [0.0, *maps], maps, strict=False):
                change = np.mean((now - before) ** 2)
                row[:] = change, *quality(now, truth), relative_error(now, exact)
    return record


def _iterates(wiener: WienerFilter, data: Array, solver: LinearSolver) -> list[Array]:
    model, maps = wiener.model, []

    def keep(iteration: int, y: Array) -> None:
        maps.append(model.field(model.predict_adjoint(y)))

    linear_solver(solver, callback=keep).solve(wiener.form.system(data))
    return maps


def formulae(*, mocks: Record, accuracy: float) -> Record:
    """Table 2: every beta on the windowed case, and on a maximum-entropy deconvolution."""
    case, data = Case.stored(mocks, "window"), mocks["window_data"]
    filters = [case.filter(preconditioned=each) for each in (True, False)]
    limits: dict[str, Any] = {
        "tolerance": accuracy,
        "max_iterations": _MOST_ITERATIONS,
        "strict": False,
    }
    early: dict[str, Any] = {"rule": "iterations", "max_iterations": _COMPARED_ITERATES}
    reference = np.array(_iterates(filters[0], data, linear_solver(**early)))
    blurred = Case.stored(mocks, "blur")
    entropy: dict[str, Any] = {
        "noise": blurred.sigma + blurred.sigma.mean(),
        "beam": blurred.blur,
        "alpha": 30.0,
    }
    positive = 1 + mocks["blur_data"]

    rows = []
    for formula in FORMULAE:
        runs = [f.form.solve(data, linear_solver(formula, **limits)).convergence for f in filters]
        solver = minimiser(formula, clamp=False, **limits)
        runs.append(maximum_entropy(positive, case.grid, solver=solver, **entropy).convergence)
        iterates = np.array(_iterates(filters[0], data, linear_solver(formula, **early)))
        rows.append(
            [run.iterations if run.converged else np.nan for run in runs]
            + [runs[0].counts["operator"] / runs[0].iterations, relative_error(iterates, reference)]
        )
    keys = ("preconditioned", "plain", "nonlinear", "applications", "gap")
    return dict(zip(keys, np.transpose(rows), strict=True))


def formula_table(*, formulae: Record) -> pd.DataFrame:
    names = {formula: name for name, formula in NAMED_FORMULAE.items()}
    return pd.DataFrame(
        {
            "formula": FORMULAE,
            "name": [names.get(formula, "") for formula in FORMULAE],
            "iterations, preconditioned": formulae["preconditioned"],
            "iterations, plain": formulae["plain"],
            "applications of A an iteration": formulae["applications"],
            "distance from the iterates of CG": formulae["gap"],
            "iterations, non-linear": formulae["nonlinear"],
        }
    )


def scaling(
    *,
    settings: ScalingSettings,
    cases: CaseSettings,
    cosmology: Cosmology,
    rng: np.random.Generator,
) -> Record:
    """For each rank, rows of pixels, iterations and the least CPU time of the noise case."""
    record = {}
    for rank, strides in ((1, 2), (2, 1), (3, 1)):
        sides = [2**power for power in range(1, 31, strides)]
        if rank == 3:
            sides = sorted(sides + [3 * side for side in sides])
        rows = []
        for side in (n for n in sides if _FEWEST_PIXELS <= n**rank <= settings.most_pixels):
            grid = Grid((side,) * rank, pixel=settings.pixel)
            power = scaled_power(grid, cosmology, cases.rms)
            sigma = structured_noise(radius(grid), cases, rng)
            data = gaussian_field(grid, power, rng=rng) + sigma * rng.standard_normal(grid.shape)
            form = Case(grid, power, sigma, np.ones(grid.shape)).filter().form
            seconds = []
            for _ in range(settings.repeats + 1):  # The first also plans the transforms.
                start = time.process_time()
                solution = form.solve(data, linear_solver(cases.solver))
                seconds.append(time.process_time() - start)
            rows.append([grid.pixel_count, solution.convergence.iterations, min(seconds)])
        record[f"rank{rank}"] = np.array(rows)
    return record
