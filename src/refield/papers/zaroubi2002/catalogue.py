"""Section 5.2: density and flow from the radial velocities of a mock SEcat catalogue."""

from copy import deepcopy

import numpy as np
from scipy.spatial.transform import Rotation

from refield.estimators.minimal_variance.data_inverse import CholeskyInverse, DenseInverse
from refield.estimators.minimal_variance.regularisation import AddedNoise, Truncation
from refield.estimators.velocity.filter import VelocityFilter
from refield.estimators.velocity.maps import Cube
from refield.io.records import Record
from refield.mocks.velocity_catalogue import flow_field, survey_positions
from refield.operators.velocity.covariance import VelocityCovariance
from refield.operators.velocity.moduli import SUPERGALACTIC_PLANE
from refield.papers.claims import AS_PRINTED, Measures, Runs
from refield.papers.zaroubi2002.measures import Regions, measure
from refield.papers.zaroubi2002.settings import CatalogueSettings, Dependence, ErrorLimits
from refield.spectra.boltzmann import matter_spectrum
from refield.spectra.tabulated import TabulatedSpectrum
from refield.spectra.velocity import HUBBLE, linear_growth_rate
from refield.support.arrays import Array
from refield.support.errors import InputError

_PLANE_PIXELS = 61
# The survey looks the same when turned about the Galactic pole, so a trial can average over planes.
_TURNS = (0, 60, 120)

SHUFFLED = "velocities shuffled among the objects"
LARGE_ERRORS, SMALL_ERRORS = "errors ten times larger", "errors five times smaller"
HALVED = "velocities halved"
WIENER_FOR_UMV = "Wiener filter in place of UMV"
UMV_FOR_WIENER = "UMV in place of the Wiener filter"
REGULARISED = "refield's regularisation"


class Unregularised:
    """O^-1 itself, as printed."""

    def invert(self, signal: Array, noise: Array) -> DenseInverse:
        try:
            return CholeskyInverse(signal.copy(), noise, 0.0)
        except InputError:  # Objects that coincide. Modes cope, at twenty times the cost.
            return Truncation(len(signal)).invert(signal, noise)

    def __str__(self) -> str:
        return "no regularisation"


def simulate(*, settings: CatalogueSettings, rng: np.random.Generator) -> Record:
    """One flow and its noisy catalogues. A field lists the plane's pixels, then the sphere."""
    axis = np.linspace(-settings.depth, settings.depth, _PLANE_PIXELS)
    plane = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2) @ SUPERGALACTIC_PLANE
    points = np.concatenate([plane, _sphere(settings.depth, settings.spacing)])
    return {**_draw(settings, points, rng), "axis": axis}


def reconstruct(*, mock: Record, settings: CatalogueSettings, estimator: str) -> Record:
    """The fields from each catalogue, by ``plain`` or ``regularised`` UMV, or by ``wiener``."""
    model = _filter(mock, settings, estimator)
    data = np.vstack([mock["velocities"], mock["noisy"]])
    weights = np.stack([model.fit(each).weights for each in data])
    fields = model.fields(weights, mock["points"])
    at_objects = model.theory.with_objects(np.arange(settings.objects)) @ weights[1]
    return {
        "noise_free": fields[0, 0],
        "noisy": fields[1:, 0],
        "error": np.sqrt(np.mean((fields[1:, 0] - mock["density"]) ** 2, axis=0)),
        "noise_free_flow": fields[0, 1:],
        "noisy_flow": fields[1, 1:],
        "misfit": np.sqrt(np.mean(((at_objects - data[1]) / mock["errors"]) ** 2)),
        "regularisation": str(model.regularisation),
    }


def trial(*, catalogue: CatalogueSettings, limits: ErrorLimits, rng: np.random.Generator) -> Runs:
    """One survey, without noise and with many noises. Its measures are means over a few flows."""
    regions = _regions(catalogue)
    mock = _draw(catalogue, regions.points, rng)
    others = [_flow(catalogue, mock, rng) for _ in range(catalogue.flows - 1)]
    truths = [np.vstack([each["density"], each["flow"]]) for each in (mock, *others)]
    exact = [each["velocities"] for each in (mock, *others)]
    # The estimators are linear, so the maps of the noise alone serve every flow.
    data = np.vstack([exact, mock["noisy"] - mock["velocities"]])

    def measures(fields: Array, prefix: str = "", *, noise: float = 1.0) -> dict[str, float]:
        clean, errors = np.split(fields, [catalogue.flows])
        each = [
            measure(regions, truth, signal, signal + noise * errors, limits)
            for truth, signal in zip(truths, clean, strict=True)
        ]
        return {prefix + key: float(np.mean([one[key] for one in each])) for key in each[0]}

    estimators = BothEstimators(mock, catalogue)
    umv, wiener = estimators.fields(data)
    misfit, wiener_misfit = estimators.misfits(mock["noisy"][0])
    misfits = {"misfit": misfit, "wiener_misfit": wiener_misfit}
    yield AS_PRINTED, measures(umv) | measures(wiener, "wiener_") | misfits
    yield WIENER_FOR_UMV, {"misfit": wiener_misfit}
    yield UMV_FOR_WIENER, measures(umv, "wiener_")
    yield LARGE_ERRORS, measures(umv, noise=10)
    yield SMALL_ERRORS, measures(umv, noise=1 / 5)
    yield HALVED, measures(umv / 2)
    umv, wiener = estimators.fields(rng.permuted(data, axis=1))
    yield SHUFFLED, measures(umv) | measures(wiener, "wiener_")
    model = _filter(mock, catalogue, "regularised")
    weights = np.stack([model.fit(each).weights for each in data])
    yield REGULARISED, measures(model.fields(weights, regions.points), "regularised_")


def vary(
    *,
    settings: CatalogueSettings,
    limits: ErrorLimits,
    dependence: Dependence,
    rng: np.random.Generator,
) -> Record:
    """The measures of a trial, each as an array [core, smoothing], from the same random numbers."""

    def printed(core: float, smoothing: float) -> Measures:
        changed = settings.model_copy(update={"core": core, "smoothing": smoothing})
        return next(trial(catalogue=changed, limits=limits, rng=deepcopy(rng)))[1]

    grid = [[printed(core, each) for each in dependence.smoothings] for core in dependence.cores]
    return {key: np.array([[each[key] for each in row] for row in grid]) for key in grid[0][0]}


class BothEstimators:
    """UMV as printed and the Wiener filter, for little more than one `VelocityFilter`."""

    def __init__(self, mock: Record, settings: CatalogueSettings) -> None:
        self._points, self._errors = mock["points"], mock["errors"]
        self._smoothing = settings.smoothing
        self._theory = VelocityCovariance(
            mock["positions"],
            TabulatedSpectrum(mock["k"], mock["power"]),
            linear_growth_rate(settings.cosmology.omega_matter),
        )
        self._signal = self._theory.with_objects(np.arange(settings.objects))
        self._inverses = (
            Unregularised().invert(self._signal, self._errors**2),
            AddedNoise(1.0).invert(self._signal.copy(), self._errors**2),
        )

    def fields(self, data: Array) -> Array:
        """For rows of velocities: shape (2 estimators, rows, 4, points)."""
        weights = np.concatenate([inverse.solve(data.T).T for inverse in self._inverses])
        parts = [
            self._theory.with_fields(self._points[block], self._smoothing) @ weights.T
            for block in self._theory.blocks(len(self._points))
        ]
        return np.moveaxis(np.concatenate(parts, axis=1), -1, 0).reshape(2, len(data), 4, -1)

    def misfits(self, velocities: Array) -> list[float]:
        """How far each moves the velocities of the objects: the rms, in units of their errors."""
        moved = (self._signal @ each.solve(velocities) - velocities for each in self._inverses)
        return [np.sqrt(np.mean((each / self._errors) ** 2)) for each in moved]


def _draw(settings: CatalogueSettings, points: Array, rng: np.random.Generator) -> Record:
    depth, spectrum = settings.depth, matter_spectrum(settings.cosmology)
    positions = survey_positions(
        settings.objects,
        depth=depth,
        avoidance=settings.avoidance,
        core=settings.core * depth,
        rng=rng,
    )
    errors = settings.distance_error * HUBBLE * np.linalg.norm(positions, axis=1)
    survey = {"positions": positions, "errors": errors, "points": points}
    survey |= {"k": spectrum.k, "power": spectrum.power}
    flow = _flow(settings, survey, rng)
    noise = rng.normal(0, errors, (settings.mocks, len(errors)))
    return survey | flow | {"noisy": flow["velocities"] + noise}


def _flow(
    settings: CatalogueSettings, survey: Record, rng: np.random.Generator
) -> dict[str, Array]:
    flow = flow_field(
        survey["positions"],
        TabulatedSpectrum(survey["k"], survey["power"]),
        growth_rate=linear_growth_rate(settings.cosmology.omega_matter),
        points=survey["points"],
        smoothing=settings.smoothing,
        rng=rng,
    )
    return {"velocities": flow.velocities, "density": flow.fields[0], "flow": flow.fields[1:]}


def _filter(mock: Record, settings: CatalogueSettings, estimator: str) -> VelocityFilter:
    return VelocityFilter(
        mock["positions"],
        TabulatedSpectrum(mock["k"], mock["power"]),
        noise=mock["errors"],
        growth_rate=linear_growth_rate(settings.cosmology.omega_matter),
        smoothing=settings.smoothing,
        method="wiener" if estimator == "wiener" else "umv",
        regularisation=Unregularised() if estimator == "plain" else None,
        solver="dense" if estimator == "plain" else None,
    )


def _sphere(depth: float, spacing: float) -> Array:
    cube = Cube(depth, max(round(2 * depth / spacing), 2)).points
    return cube[np.linalg.norm(cube, axis=1) <= depth]


def _regions(settings: CatalogueSettings) -> Regions:
    depth = settings.depth
    # An even number of cells puts no point at the observer, who has no line of sight.
    axis = Cube(depth, 2 * max(round(depth / settings.spacing), 1)).axis
    square = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    disc = square[np.linalg.norm(square, axis=1) <= depth] @ SUPERGALACTIC_PLANE
    planes = [Rotation.from_euler("z", turn, degrees=True).apply(disc) for turn in _TURNS]
    return Regions(np.stack(planes), _sphere(depth, 2 * settings.spacing), settings.avoidance)
