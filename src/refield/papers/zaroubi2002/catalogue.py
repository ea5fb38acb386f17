"""Section 5.2: density from the radial velocities of a mock SEcat catalogue."""

import numpy as np

from refield.estimators.minimal_variance.regularisation import Truncation
from refield.estimators.velocity.filter import VelocityFilter
from refield.estimators.velocity.maps import Cube
from refield.io.records import Record
from refield.mocks.velocity_catalogue import flow_field, survey_positions
from refield.operators.velocity.moduli import SUPERGALACTIC_PLANE
from refield.papers.zaroubi2002.settings import CatalogueSettings
from refield.spectra.boltzmann import matter_spectrum
from refield.spectra.tabulated import TabulatedSpectrum
from refield.spectra.velocity import HUBBLE, linear_growth_rate

_PLANE_PIXELS = 61


def simulate(*, settings: CatalogueSettings, rng: np.random.Generator) -> Record:
    """One flow and its noisy catalogues. A field lists the plane's pixels, then the sphere."""
    depth, spectrum = settings.depth, matter_spectrum(settings.cosmology)
    positions = survey_positions(
        settings.objects, depth=depth, avoidance=settings.avoidance, rng=rng
    )
    axis = np.linspace(-depth, depth, _PLANE_PIXELS)
    plane = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2) @ SUPERGALACTIC_PLANE
    cube = Cube(depth, max(round(2 * depth / settings.spacing), 2)).points
    points = np.concatenate([plane, cube[np.linalg.norm(cube, axis=1) <= depth]])
    flow = flow_field(
        positions,
        spectrum,
        growth_rate=linear_growth_rate(settings.cosmology.omega_matter),
        points=points,
        smoothing=settings.smoothing,
        rng=rng,
    )
    errors = settings.distance_error * HUBBLE * np.linalg.norm(positions, axis=1)
    return {
        "k": spectrum.k,
        "power": spectrum.power,
        "axis": axis,
        "positions": positions,
        "points": points,
        "errors": errors,
        "velocities": flow.velocities,
        "noisy": flow.velocities + rng.normal(0, errors, (settings.mocks, len(errors))),
        "density": flow.fields[0],
    }


def reconstruct(*, mock: Record, settings: CatalogueSettings, estimator: str) -> Record:
    """The density from each catalogue, by ``plain`` or ``regularised`` UMV, or by ``wiener``."""
    model = VelocityFilter(
        mock["positions"],
        TabulatedSpectrum(mock["k"], mock["power"]),
        noise=mock["errors"],
        growth_rate=linear_growth_rate(settings.cosmology.omega_matter),
        smoothing=settings.smoothing,
        method="wiener" if estimator == "wiener" else "umv",
        regularisation=Truncation(settings.objects) if estimator == "plain" else None,
    )
    data = np.vstack([mock["velocities"], mock["noisy"]])
    weights = np.stack([model.fit(each).weights for each in data])
    density = model.fields(weights, mock["points"])[:, 0]
    at_objects = model.theory.with_objects(np.arange(settings.objects)) @ weights[1]
    return {
        "noise_free": density[0],
        "noisy": density[1:],
        "error": np.sqrt(np.mean((density[1:] - mock["density"]) ** 2, axis=0)),
        "misfit": np.sqrt(np.mean(((at_objects - data[1]) / mock["errors"]) ** 2)),
        "regularisation": str(model.regularisation),
    }
