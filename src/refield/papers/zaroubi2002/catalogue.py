"""Section 5.2: density and flow from the radial velocities of a mock SEcat catalogue."""

from copy import deepcopy

import numpy as np
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation
from scipy.special import softmax

from refield.estimators.minimal_variance.data_inverse import CholeskyInverse, DenseInverse
from refield.estimators.minimal_variance.regularisation import AddedNoise, Truncation
from refield.estimators.velocity.filter import VelocityFilter
from refield.estimators.velocity.maps import Cube
from refield.io.records import Record
from refield.mocks.velocity_catalogue import flow_field, survey_positions
from refield.operators.velocity.covariance import VelocityCovariance
from refield.operators.velocity.moduli import SUPERGALACTIC_PLANE
from refield.papers.claims import AS_PRINTED, Measures, Runs
from refield.papers.zaroubi2002.measures import Regions, of_density, of_flow, well_measured
from refield.papers.zaroubi2002.settings import CatalogueSettings, Dependence, ErrorLimits
from refield.spectra.boltzmann import matter_spectrum
from refield.spectra.cosmology import HUBBLE
from refield.spectra.tabulated import TabulatedSpectrum
from refield.spectra.velocity import linear_growth_rate
from refield.support.arrays import Array
from refield.support.errors import InputError

_PLANE_PIXELS = 61
# The survey looks the same when turned about the Galactic pole, so a trial can average over planes.
_TURNS = (0, 60, 120)

RAW_DATA = "the radial velocities, only smoothed"
SMALL_ERRORS = "errors five times smaller"
WIENER_FOR_UMV = "Wiener filter in place of UMV"
UMV_FOR_WIENER = "UMV in place of the Wiener filter"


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


def measure_figures(
    *,
    mock: Record,
    umv: Record,
    wiener: Record,
    regularised: Record,
    settings: CatalogueSettings,
    limits: ErrorLimits,
) -> Record:
    """What a trial measures, for the one flow and the one plane that the figures show."""
    points, pixels = mock["points"], mock["axis"].size ** 2
    inside = np.linalg.norm(points, axis=1) <= settings.depth
    regions = Regions(points[:pixels][inside[:pixels]][None], points[pixels:], settings.avoidance)
    density, flow = mock["density"][inside], mock["flow"][:, inside]

    def measures(fit: Record) -> dict[str, float]:
        clean, noisy = fit["noise_free"][inside], fit["noisy"][:, inside]
        found = of_density(regions, density, clean, noisy, limits)
        clean, noisy = fit["noise_free_flow"][:, inside], fit["noisy_flow"][:, inside]
        return found | of_flow(regions, flow, clean, noisy)

    others = _named("wiener", measures(wiener)) | _named("regularised", measures(regularised))
    return measures(umv) | others


def trial(*, catalogue: CatalogueSettings, limits: ErrorLimits, rng: np.random.Generator) -> Runs:
    """One survey, without noise and with many noises. Its measures are means over a few flows."""
    regions = _regions(catalogue)
    mock = _draw(catalogue, regions.points, rng)
    others = [_flow(catalogue, mock, rng) for _ in range(catalogue.flows - 1)]
    truths = [np.vstack([each["density"], each["flow"]]) for each in (mock, *others)]
    exact = [each["velocities"] for each in (mock, *others)]
    # The estimators are linear, so the maps of the noise alone serve every flow.
    data = np.vstack([exact, mock["noisy"] - mock["velocities"]])

    estimators = BothEstimators(mock, catalogue)
    umv, wiener = estimators.fields(data)

    def measures(fields: Array, *, noise: float = 1.0) -> dict[str, float]:
        each, errors = [], noise * fields[catalogue.flows :]
        for truth, clean in zip(truths, fields, strict=False):
            noisy = clean + errors
            each.append(
                of_density(regions, truth[0], clean[0], noisy[:, 0], limits)
                | of_flow(regions, truth[1:], clean[1:], noisy[:, 1:])
            )
        return {key: float(np.mean([one[key] for one in each])) for key in each[0]}

    of_umv, of_wiener = measures(umv), measures(wiener)
    of_umv["misfit"], of_wiener["misfit"] = estimators.misfits(mock["noisy"][0])
    # Fig. 6's points. One flow's slope there scatters by 0.08, which would hide a bias of 0.1.
    good, limit = well_measured(regions.split(umv[catalogue.flows :, 0])[1], limits.scatter)
    slopes = estimators.mean_slopes(regions.sphere[good])
    of_umv["mean_slope"], of_wiener["mean_slope"] = (
        slopes if limit == limits.scatter else (np.nan, np.nan)
    )
    yield AS_PRINTED, of_umv | _named("wiener", of_wiener)
    yield WIENER_FOR_UMV, of_wiener
    yield UMV_FOR_WIENER, _named("wiener", of_umv)
    of_raw = measures(smoothed_data(mock, catalogue, data))
    yield RAW_DATA, of_raw | _named("wiener", of_raw) | _named("raw", of_raw)
    yield SMALL_ERRORS, measures(umv, noise=1 / 5)


def smoothed_data(mock: Record, settings: CatalogueSettings, data: Array) -> Array:
    """The fields that rows of velocities give without any prior: shape (rows, 4, points).

    The flow is the mean of the objects' radial vectors in a Gaussian window, and the density
    follows from its divergence.
    """
    positions, points, width = mock["positions"], mock["points"], settings.smoothing
    exponents = -0.5 * cdist(points, positions, "sqeuclidean") / width**2
    window = softmax(exponents, axis=1)
    distances = np.linalg.norm(positions, axis=1)
    flow = window @ (data[:, :, None] * positions / distances[:, None])
    # The gradient of an object's weight points from the window's centroid to that object.
    centroids = window @ positions
    divergence = ((data * distances) @ window.T - np.sum(flow * centroids, axis=-1)) / width**2
    density = -divergence / (HUBBLE * linear_growth_rate(settings.cosmology.omega_matter))
    return np.concatenate([density[:, None], flow.transpose(0, 2, 1)], axis=1)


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

    def mean_slopes(self, points: Array) -> list[float]:
        """The slope of each one's density against the truth, averaged over all flows and noise."""
        cross = self._theory.with_fields(points, self._smoothing)[0].T
        variance = len(points) * self._theory.field_variances(self._smoothing)[0]
        return [np.sum(each.whiten(cross) ** 2) / variance for each in self._inverses]

    def misfits(self, velocities: Array) -> list[float]:
        """How far each moves the velocities of the objects: the rms, in units of their errors."""
        moved = (self._signal @ each.solve(velocities) - velocities for each in self._inverses)
        return [np.sqrt(np.mean((each / self._errors) ** 2)) for each in moved]


def _named(estimator: str, measures: Measures) -> dict[str, float]:
    return {f"{estimator}_{key}": value for key, value in measures.items()}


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
