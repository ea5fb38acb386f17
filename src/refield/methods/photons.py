"""Estimators of flux from a photon image."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import Field

from refield.methods.fit import Estimate, Fit
from refield.methods.options import Alpha, Minimiser, Steps
from refield.support.errors import InputError
from refield.support.options import Flag

if TYPE_CHECKING:
    from numpy.random import Generator

    from refield.estimators.photons.result import PhotonFit
    from refield.observations.photons import Photons

# The peak memory of a fit for each pixel of the counts, with its padding.
_BYTES_PER_PIXEL = 900
_LISTED = 5


def d3po(
    observation: Photons,
    *,
    method: Annotated[
        Literal["map", "map-gauss", "gibbs"],
        Flag("map is the posterior's mode; map-gauss and gibbs approximate its mean.", flag=""),
    ] = "map",
    corrected_spectrum: Annotated[
        bool, Flag("Leave the map's uncertainty out of its spectrum.", flag="uncorrected-spectrum")
    ] = True,
    beta: Annotated[float, Field(gt=0), Flag("The slope of the source counts, dN/df.")] = 1.5,
    eta: Annotated[
        float | None,
        Field(gt=0),
        Flag("The source counts' cut-off, in counts; else from the data."),
    ] = None,
    sigma: Annotated[
        float,
        Field(gt=0, allow_inf_nan=True),
        Flag("How far the diffuse spectrum's slope may bend; inf removes this prior."),
    ] = 10.0,
    alpha: Annotated[
        float | None, Flag("The shape of the prior on each band's power; 1 by default.")
    ] = None,
    q: Annotated[float, Flag("The floor of a mode's variance.")] = 1e-12,
    threshold: Annotated[
        float | None,
        Field(gt=0),
        Flag("The significance that a source needs; else from the number of pixels.", "SIGMAS"),
    ] = None,
    probes: Annotated[
        int,
        Field(ge=0),
        Flag("The solves for the errors. With 0, a quicker approximation is used.", "N"),
    ] = 32,
    samples: Annotated[int, Field(ge=0), Flag("Draws from the posterior to write.", "K")] = 0,
    fit_psf: Annotated[
        bool, Flag("Fit a factor on the PSF's width to the bright sources.")
    ] = False,
    tolerance: Annotated[
        float,
        Field(gt=0),
        Flag("The fit ends when the diffuse map changes by less than this, in its errors."),
    ] = 0.1,
    max_cycles: Annotated[
        int, Field(ge=1), Flag("The fit fails after this many cycles.", "N")
    ] = 200,
    rng: Generator,
) -> Fit:
    """Diffuse emission and point sources, apart (Selig and Ensslin 2015)."""
    import numpy as np

    from refield.estimators.photons.fit import decompose_photons
    from refield.observations.photons import SKY_COLUMNS
    from refield.support.memory import require_memory

    size = bytes_needed(observation, samples)
    require_memory(size, f"A fit of {observation.geometry}", remedy="Bin it.")
    fit = decompose_photons(
        observation.data,
        observation.space,
        method=method,
        corrected_spectrum=corrected_spectrum,
        alpha=1.0 if alpha is None else alpha,
        q=q,
        sigma=sigma,
        beta=beta,
        eta=eta,
        threshold=threshold,
        probes=probes,
        samples=samples,
        fit_psf=fit_psf,
        tolerance=tolerance,
        max_cycles=max_cycles,
        rng=rng,
        **observation.model,
    )
    found, tables = fit.sources, _tables(fit, observation)
    # The error of a dark pixel exceeds its flux, and is no limit on a source that was missed.
    lit = np.where(fit.point > fit.point_std, fit.point, np.nan)
    flux = np.where(found.extended, np.nan, found.flux)
    estimates = [
        Estimate(fit.diffuse, fit.diffuse_std, "diffuse_flux", fit.convergence),
        Estimate(flux, found.flux_error, "source_flux", fit.convergence, at=found.position),
        Estimate(lit, fit.point_std, "point_flux", fit.convergence),
        Estimate(fit.diffuse + fit.point, None, "total_flux", fit.convergence),
        Estimate(fit.upper_limit, None, "upper_limit", fit.convergence),
    ]
    maps = {"DIFFUSE": fit.diffuse, "DIFFUSE_STD": fit.diffuse_std}
    maps |= {"POINT": fit.point, "POINT_STD": fit.point_std, "MODEL": fit.model}
    maps["UPPER_LIMIT"] = fit.upper_limit
    if samples:
        maps |= {"DIFFUSE_SAMPLES": fit.diffuse_samples, "POINT_SAMPLES": fit.point_samples}
    units = dict.fromkeys(("flux", "flux_error"), observation.unit or "") | {"MODEL": "count"}
    units |= dict.fromkeys([*SKY_COLUMNS, *("xy" if observation.geometry.nside else "")], "deg")
    units |= dict.fromkeys(("position_error", "extent", "aperture"), "pix")
    header: dict[str, Any] = {"METHOD": method, "ETA": fit.eta, "THRESH": fit.threshold}
    rows = list(zip(*list(tables["SOURCES"].values())[:4], found.aperture, strict=True))[:_LISTED]
    notes = [f"Sources: {len(found)} above about {fit.threshold:.1f} sigma"]
    if found.extended.any():
        notes[0] += f", of which {found.extended.sum()} are extended"
    line = "  x {:7.1f}  y {:7.1f}  flux {:.3g} +- {:.2g}"
    within = "  extended, within {:.0f} pixels"
    notes += [(line + within if row[-1] else line).format(*row) for row in rows]
    if width := fit.psf_width:
        header |= {"PSFWIDTH": width.factor, "PSFWERR": width.error}
        notes.append(f"PSF's width: {'fitted' if fit_psf else 'as given; the data prefer'} {width}")
    if np.isfinite(fit.diffuse_index[0]):
        header |= dict(zip(("INDEX", "INDEXERR"), fit.diffuse_index, strict=True))
        notes.append("Diffuse light: photon index {:.2f} +- {:.2f}".format(*fit.diffuse_index))
    model = {"fitted": fit, "psf_factor": width.factor if fit_psf and width else 1.0}
    report: dict[str, Any] = {"goodness": fit.goodness, "result": fit, "model": model}
    return Fit(estimates, maps, tables, header, units, notes, **report)


def lucy(observation: Photons, *, steps: Steps = 50) -> Fit:
    """The total flux, by some steps up the Poisson likelihood."""
    from refield.estimators.spectrum_free.richardson_lucy import richardson_lucy

    fit = richardson_lucy(
        observation.data, observation.space, iterations=steps, **_instrument(observation)
    )
    return Fit([Estimate(fit.map, None, "total_flux", fit.convergence)], result=fit)


def maxent(
    observation: Photons, *, alpha: Alpha = None, solver: Minimiser | None = None, rng: Generator
) -> Fit:
    """The total flux, by maximum entropy."""
    from refield.estimators.spectrum_free.maximum_entropy import maximum_entropy

    options = {"alpha": alpha, "solver": solver, "rng": rng, **_instrument(observation)}
    fit = maximum_entropy(observation.data, observation.space, noise="poisson", **options)
    estimate = Estimate(fit.map, None, "total_flux", fit.convergence)
    return Fit([estimate], header={"ALPHA": fit.alpha}, result=fit)


def _instrument(observation: Photons) -> dict[str, Any]:
    import numpy as np

    from refield.operators.responses import Selection
    from refield.support.arrays import is_positive_number

    if not (observation.psf is None or is_positive_number(observation.psf)):
        raise InputError("This method takes the PSF as a FWHM, not as an image or a table.")
    options: dict[str, Any] = {"beam": observation.psf, "background": observation.background}
    if np.any(observation.exposure != 1):
        options["response"] = Selection(np.where(observation.mask, observation.exposure, 0.0))
    return options | {"mask": observation.mask, "periodic": observation.periodic}


def _tables(fit: PhotonFit, observation: Photons) -> dict[str, dict[str, Any]]:
    from refield.observations.photons import position_columns

    sources, spectrum = fit.sources, fit.spectrum
    spectra = {"index": sources.index, "index_error": sources.index_error}
    position = position_columns(sources.position, observation.geometry)
    return {
        "SOURCES": {
            **{name: position.pop(name) for name in "xy"},
            "flux": sources.flux,
            "flux_error": sources.flux_error,
            "significance": sources.significance,
            **position,
            "position_error": sources.position_error,
            "extent": sources.extent,
            "flag": sources.extended.astype("i2"),
            "faint": sources.faint.astype("i2"),
            "probability": sources.probability,
            **(spectra if observation.planes and observation.planes.bin_count > 1 else {}),
            "aperture": sources.aperture,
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


def bytes_needed(observation: Photons, samples: int) -> float:
    """The peak memory of a fit."""
    planes = len(observation.planes.counts) if observation.planes else 0
    return (_BYTES_PER_PIXEL + 16 * samples + 100 * planes) * observation.mask.size
