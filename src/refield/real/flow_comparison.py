"""The flow that a map of galaxies predicts, against measured peculiar velocities."""

from dataclasses import dataclass
from pathlib import Path

import healpy
import numpy as np
from scipy.ndimage import map_coordinates

from refield.estimators.velocity.catalogue import NEAREST_MODULUS, from_moduli
from refield.io.catalogues import read_catalogue
from refield.io.results import Result
from refield.observations.options import FlowOptions
from refield.observations.velocities import POSITION_ROLES, select_objects
from refield.spectra.cosmology import HUBBLE
from refield.support.arrays import Array
from refield.support.quantities import OMEGA_MATTER

# Objects lie within this share of the box's half side, so that the flow around them is mapped.
_DEPTH = 0.8
_PLACING_STEPS, _JACKKNIFE_NSIDE = 20, 2


@dataclass(frozen=True)
class FlowComparison:
    """measured = slope predicted + a uniform flow from outside the map + an outflow for H0."""

    #: Along each line of sight, in km/s. `measured` is less the fitted uniform flow and outflow.
    predicted: Array
    measured: Array
    errors: Array
    #: The slope, and the uniform flow along x, y and z; and their errors.
    fitted: Array
    fitted_errors: Array


def compare_flow(fit: Result, distances: Path) -> FlowComparison:
    """Fit a catalogue of moduli with the flow of a result on a cube about the observer.

    The objects are placed by the prediction alone. Neighbours share their errors, so those of the
    fit come from a jackknife over 48 parts of the sky.
    """
    assert fit.geometry is not None and fit.geometry.pixel is not None
    flow, cell = np.stack([fit[f"V{axis}"] for axis in "XYZ"]), fit.geometry.pixel[0]
    half = cell * flow.shape[-1] / 2
    table = read_catalogue(distances, *POSITION_ROLES, "mu mu_error")
    limits = FlowOptions(min_cz=str(NEAREST_MODULUS), max_cz=str(_DEPTH * half * HUBBLE))
    keep, directions, cz, _ = select_objects(table, limits, moduli=True)
    moduli, errors = table["mu"][keep], table["mu_error"][keep]
    sample = from_moduli(directions, cz, moduli, errors, omega_matter=OMEGA_MATTER)

    apparent = np.linalg.norm(sample.positions, axis=1)
    sight, predicted = sample.positions / apparent[:, None], np.zeros(apparent.size)
    for _ in range(_PLACING_STEPS):  # Half steps settle where the flow is steep.
        cells = ((apparent - predicted / HUBBLE) * sight.T[::-1] + half) / cell - 0.5
        there = [map_coordinates(each, cells, order=1, mode="nearest") for each in flow]
        predicted += (np.einsum("ai,ia->i", there, sight) - predicted) / 2

    design = np.column_stack([predicted, sight, apparent])
    scaled, data = design / sample.errors[:, None], sample.velocities / sample.errors
    best = np.linalg.lstsq(scaled, data)[0]
    parts = healpy.vec2pix(_JACKKNIFE_NSIDE, *sight.T)
    others = [np.linalg.lstsq(scaled[parts != n], data[parts != n])[0] for n in np.unique(parts)]
    scatter = np.sqrt((len(others) - 1) * np.var(others, axis=0))
    measured = sample.velocities - design[:, 1:] @ best[1:]
    return FlowComparison(predicted, measured, sample.errors, best[:4], scatter[:4])
