"""Estimators of flux from a photon image."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import Field

from refield.methods.fit import Estimate, Fit
from refield.methods.options import Alpha, Steps
from refield.support.errors import InputError
from refield.support.options import Flag

if TYPE_CHECKING:
    from numpy.random import Generator

    from refield.estimators.photons.fit import PhotonFit
    from refield.observations.photons import Photons
    from refield.solvers.nonlinear import Minimiser

# The peak memory of a fit for each pixel of the counts, with its padding.
_BYTES_PER_PIXEL = 900
_LISTED = 5


def d3po(
    seen: Photons,
    *,
    method: Annotated[
        Literal["map", "map-gauss", "gibbs"], Flag("The mode, or one of two means.", flag="")
    ] = "map",
    corrected_spectrum: Annotated[
        bool, Flag("Leave the map's uncertainty out of its spectrum.", flag="uncorrected-spectrum")
    ] = True,
    beta: Annotated[float, Field(gt=0), Flag("The slope of the source counts, dN/df.")] = 1.5,
    eta: Annotated[
        float | None, Field(gt=0), Flag("Their cut-off, in counts. By default from the data.")
    ] = None,
    sigma: Annotated[
        float, Field(gt=0, allow_inf_nan=True), Flag("How far the spectrum may bend; up to inf.")
    ] = 10.0,
    alpha: Annotated[float | None, Flag("The shape of the prior on the power; 1.")] = None,
    q: Annotated[float, Flag("The floor of a mode's variance.")] = 1e-12,
    threshold: Annotated[
        float | None,
        Field(gt=0),
        Flag("The significance that a source needs; else from the number of pixels.", "SIGMAS"),
    ] = None,
    probes: Annotated[int, Field(ge=0), Flag("Solves for the errors; 0 approximates.", "N")] = 32,
    tolerance: Annotated[float, Field(gt=0), Flag("The map's last change, in its errors.")] = 0.1,
    max_cycles: Annotated[int, Field(ge=1), Flag("The fit fails after this many.", "N")] = 200,
    rng: Generator,
) -> Fit:
    """Diffuse emission and point sources, apart (Selig and Ensslin 2015)."""
    import numpy as np

    from refield.estimators.photons.fit import decompose_photons
    from refield.observations.photons import SKY_COLUMNS
    from refield.support.memory import require_memory

    require_memory(_BYTES_PER_PIXEL * seen.mask.size, f"A fit of {seen.geometry}", remedy="Bin it.")
    fit = decompose_photons(
        seen.data,
        seen.space,
        psf=seen.psf,
        exposure=seen.exposure,
        background=seen.background,
        mask=seen.mask,
        periodic=seen.periodic,
        method=method,
        corrected_spectrum=corrected_spectrum,
        alpha=1.0 if alpha is None else alpha,
        q=q,
        sigma=sigma,
        beta=beta,
        eta=eta,
        threshold=threshold,
        probes=probes,
        tolerance=tolerance,
        max_cycles=max_cycles,
        rng=rng,
    )
    found, tables = fit.sources, _tables(fit, seen)
    # The error of a dark pixel exceeds its flux, and is no limit on a source that was missed.
    lit = np.where(fit.point > fit.point_std, fit.point, np.nan)
    estimates = [
        Estimate(fit.diffuse, fit.diffuse_std, "diffuse_flux", fit.convergence),
        Estimate(found.flux, found.flux_error, "source_flux", fit.convergence, at=found.position),
        Estimate(lit, fit.point_std, "point_flux", fit.convergence),
        Estimate(fit.diffuse + fit.point, None, "total_flux", fit.convergence),
    ]
    maps = {"DIFFUSE": fit.diffuse, "DIFFUSE_STD": fit.diffuse_std}
    maps |= {"POINT": fit.point, "POINT_STD": fit.point_std, "MODEL": fit.model}
    units = dict.fromkeys(("flux", "flux_error"), seen.unit or "") | {"MODEL": "count"}
    units |= dict.fromkeys([*SKY_COLUMNS, *"xy" * bool(seen.geometry.nside)], "deg")
    header = {"METHOD": method, "ETA": fit.eta, "THRESH": fit.threshold}
    rows = list(zip(*list(tables["SOURCES"].values())[:4], strict=True))[:_LISTED]
    notes = [f"Sources: {len(found)} above about {fit.threshold:.1f} sigma"]
    notes += ["  x {:7.1f}  y {:7.1f}  flux {:.3g} +- {:.2g}".format(*row) for row in rows]
    return Fit(estimates, maps, tables, header, units, notes, goodness=fit.goodness, result=fit)


def lucy(seen: Photons, *, steps: Steps = 50) -> Fit:
    """The total flux, by some steps up the Poisson likelihood."""
    from refield.estimators.spectrum_free.richardson_lucy import richardson_lucy

    fit = richardson_lucy(seen.data, seen.space, iterations=steps, **_instrument(seen))
    return Fit([Estimate(fit.map, None, "total_flux", fit.convergence)], result=fit)


def maxent(
    seen: Photons, *, alpha: Alpha = None, solver: Minimiser | None = None, rng: Generator
) -> Fit:
    """The total flux, by maximum entropy."""
    from refield.estimators.spectrum_free.maximum_entropy import maximum_entropy

    options = {"alpha": alpha, "solver": solver, "rng": rng, **_instrument(seen)}
    fit = maximum_entropy(seen.data, seen.space, noise="poisson", **options)
    estimate = Estimate(fit.map, None, "total_flux", fit.convergence)
    return Fit([estimate], header={"ALPHA": fit.alpha}, result=fit)


def _instrument(seen: Photons) -> dict[str, Any]:
    import numpy as np

    from refield.operators.responses import Selection
    from refield.support.arrays import is_positive_number

    if not (seen.psf is None or is_positive_number(seen.psf)):
        raise InputError("This method takes the PSF as a FWHM, not as an image or a table.")
    options: dict[str, Any] = {"beam": seen.psf, "background": seen.background}
    if np.any(seen.exposure != 1):
        options["response"] = Selection(np.where(seen.mask, seen.exposure, 0.0))
    return options | {"mask": seen.mask, "periodic": seen.periodic}


def _tables(fit: PhotonFit, seen: Photons) -> dict[str, dict[str, Any]]:
    from refield.observations.photons import position_columns

    sources, spectrum = fit.sources, fit.spectrum
    position = position_columns(sources.position, seen.geometry)
    return {
        "SOURCES": {
            **{name: position.pop(name) for name in "xy"},
            "flux": sources.flux,
            "flux_error": sources.flux_error,
            "significance": sources.significance,
            **position,
        },
        "SPECTRUM": {
            "k": spectrum.k,
            "low": spectrum.bands.low,
            "high": spectrum.bands.high,
            "power": spectrum.power,
            "modes": spectrum.counts,
            "measured_share": fit.measured_share,
        },
    }
