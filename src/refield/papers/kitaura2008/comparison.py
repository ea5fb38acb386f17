"""Every estimator of the paper's Table 1 on one mock."""

from typing import Any

import numpy as np

from refield.estimators.density.gapmap import gapmap
from refield.estimators.density.spectrum_free import METHODS, spectrum_free_density
from refield.estimators.wiener.filter import wiener_filter
from refield.io.records import Record
from refield.mocks.fields import lognormal_field
from refield.operators.responses import Blur
from refield.papers.kitaura2008.cases import radius, scaled_power
from refield.papers.kitaura2008.settings import ComparisonSettings
from refield.spaces.grid import Grid
from refield.spectra.cosmology import Cosmology


def compare(
    *, settings: ComparisonSettings, cosmology: Cosmology, rng: np.random.Generator
) -> Record:
    grid = Grid((settings.pixels,) * 2, settings.box)
    power, blur = scaled_power(grid, cosmology, settings.rms), Blur(grid, settings.blur)
    truth = lognormal_field(grid, power, rng=rng)
    completeness = settings.edge_selection ** radius(grid)
    expected = settings.mean_count * completeness
    counts = rng.poisson(expected * np.maximum(blur(1 + truth), 0))
    survey: dict[str, Any] = {"completeness": completeness, "mean_count": settings.mean_count}

    record = {"truth": truth, "counts": counts, "box": settings.box}
    record["wiener"] = wiener_filter(
        counts / expected - 1,
        grid,
        power,
        noise=expected**-0.5,
        beam=settings.blur,
        solver=settings.solver,
    ).mean
    record["gapmap"] = gapmap(
        counts, grid, power, response=blur, solver=settings.minimiser, **survey
    ).delta
    for method in METHODS:
        options: dict[str, Any] = {
            "solver": settings.minimiser if "maxent" in method else settings.solver
        }
        if method == "richardson-lucy":
            options = {"iterations": settings.lucy_iterations}
        fit = spectrum_free_density(
            counts,
            grid,
            method=method,
            beam=settings.blur,
            rng=rng,
            **survey,
            **options,
        )
        record[method] = fit.delta
    record["long-lucy"] = spectrum_free_density(
        counts,
        grid,
        method="richardson-lucy",
        beam=settings.blur,
        iterations=100 * settings.lucy_iterations,
        **survey,
    ).delta
    return record
