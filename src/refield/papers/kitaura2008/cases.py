"""Section 4: the paper's test cases, filtered properly and naively."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from refield.estimators.wiener.filter import WienerFilter
from refield.io.records import Record
from refield.mocks.fields import gaussian_field
from refield.operators.operator import Operator
from refield.operators.preconditioners.instant import fourier_diagonal_preconditioner
from refield.operators.responses import Blur, Selection
from refield.papers.kitaura2008.measures import LINES, MAPS
from refield.papers.kitaura2008.settings import CaseSettings
from refield.solvers.by_name import linear_solver
from refield.spaces.grid import Grid
from refield.spectra.cosmology import Cosmology
from refield.spectra.evaluate import mode_power
from refield.spectra.peacock_dodds import peacock_dodds_spectrum
from refield.support.arrays import Array, dot

_SHOT_SMOOTHING = 3  # pixels


@dataclass(frozen=True)
class Case:
    """The model d = blur * (selection s) + sigma n."""

    grid: Grid
    power: Array
    sigma: Array
    selection: Array
    #: The FWHM of the blur.
    blur: float = 0.0

    @property
    def response(self) -> Operator:
        selection = Selection(self.selection)
        return Blur(self.grid, self.blur) @ selection if self.blur else selection

    def filter(self) -> WienerFilter:
        """The paper's system (R S R' + N) y = d, with its preconditioner."""
        inverse = fourier_diagonal_preconditioner(
            self.grid,
            self.power,
            structure=self.sigma,
            selection=self.selection,
            blur=self.grid.gaussian_beam(self.blur),
        )
        return WienerFilter(
            self.grid,
            self.power,
            noise=self.sigma,
            response=self.response,
            form="data",
            preconditioner=inverse,
        )

    def reconstruct(self, data: Array, solver: str, tolerance: float = 1e-4) -> Array:
        wiener = self.filter()
        solution = wiener.form.solve(data, linear_solver(solver, tolerance=tolerance))
        return wiener.model.field(solution.white_modes)

    def naive(self, name: str) -> "Case":
        """The best model that ignores what this case is about."""
        if name in ("noise", "poisson"):
            return replace(self, sigma=np.full_like(self.sigma, np.sqrt(np.mean(self.sigma**2))))
        return replace(self, selection=np.ones(self.grid.shape), blur=0.0)

    def posterior_variance(self, weights: Array) -> float:
        """That of the sum of weights * field, given the data."""
        prior = self.grid.transform(self.power / self.grid.pixel_volume).convolve(weights)
        return dot(weights, prior - self.reconstruct(self.response(prior), "conjugate-gradient"))

    def dense_covariances(self) -> tuple[Array, Array, Array]:
        """<s s'>, <s d'> and <d d'> of an unblurred line."""
        index = np.arange(self.sigma.size)
        signal = self.grid.kernel_of(self.power / self.grid.pixel_volume)[index[:, None] - index]
        cross = signal * self.selection
        return signal, cross, self.selection[:, None] * cross + np.diag(self.sigma**2)

    def dense_filter(self, left: Array | None = None, right: Array | None = None) -> Array:
        """The filter of an unblurred line, as a matrix.

        With `left` and `right` it solves F <(left d) (right' d)'> = <s (right' d)'>. The Fourier
        matrix with its conjugate makes that eq. I6, and with its transpose eq. I7.
        """
        _, cross, covariance = self.dense_covariances()
        if left is None or right is None:
            return np.linalg.solve(covariance, cross.T).T
        return (cross @ right @ np.linalg.solve(left @ covariance @ right, left)).real

    def expected_error(self, matrix: Array) -> Array:
        """The mean squared error in each pixel of a line, for any filter."""
        signal, cross, covariance = self.dense_covariances()
        matrix = matrix * (self.selection > 0)  # The data in a gap are zero, without noise.
        return np.diag(signal - 2 * matrix @ cross.T + matrix @ covariance @ matrix.T)

    def both_mappings(self) -> list[Array]:
        """The filters of eq. I6, which the paper calls CJ, and of eq. I7."""
        waves = np.fft.fft(np.eye(self.sigma.size), norm="ortho")
        return [self.dense_filter(waves, right) for right in (waves.conj().T, waves.T)]


@dataclass(frozen=True)
class Mock:
    """Data, with the field and the model behind them."""

    case: Case
    truth: Array
    data: Array

    @classmethod
    def stored(cls, mocks: Record, name: str) -> "Mock":
        parts = [mocks[f"{name}_{key}"] for key in ("power", "sigma", "selection", "blur")]
        case = Case(Grid(parts[1].shape, mocks["box"]), *parts)
        return cls(case, mocks[f"{name}_truth"], mocks[f"{name}_data"])

    @classmethod
    def observed(cls, case: Case, truth: Array, rng: np.random.Generator) -> "Mock":
        """With Gaussian noise."""
        data = case.response(truth) + case.sigma * rng.standard_normal(truth.shape)
        return cls(case, truth, data * (case.selection > 0))

    @classmethod
    def counted(cls, case: Case, truth: Array, mean: float, rng: np.random.Generator) -> "Mock":
        """As the contrast of a Poisson sample with this mean count."""
        data = rng.poisson(mean * np.maximum(1 + truth, 0)) / mean - 1
        return cls(case, truth, data * (case.selection > 0))


def scaled_power(grid: Grid, cosmology: Cosmology, rms: float) -> Array:
    """The shape of the Peacock-Dodds spectrum, for a field of this rms on a grid of any rank."""
    power = mode_power(grid, peacock_dodds_spectrum(cosmology))
    return power * rms**2 / grid.pixel_variance(power / grid.pixel_volume)


def radius(grid: Grid) -> Array:
    """The distance from the centre, in half sides."""
    offsets = (2 * x / side - 1 for x, side in zip(grid.coordinates(), grid.size, strict=True))
    return np.sqrt(sum(offset**2 for offset in offsets))


def structured_noise(distance: Array, settings: CaseSettings, rng: np.random.Generator) -> Array:
    """A standard deviation that rises with the distance and has a random factor."""
    near, far = settings.noise
    return settings.rms * (near + (far - near) * distance) * rng.uniform(0.5, 1.5, distance.shape)


def line_mocks(
    settings: CaseSettings, cosmology: Cosmology, rng: np.random.Generator
) -> Iterator[dict[str, Mock]]:
    """Both panels of Fig. 3, for one field after another under the same two models."""
    line = Grid((settings.pixels,), settings.box)
    x = line.coordinates()[0] / settings.box
    window = 1.0 * (np.abs(x - 0.5) > settings.gap / 2)
    power = scaled_power(line, cosmology, settings.rms)
    noise = Case(line, power, structured_noise(x, settings, rng), window)
    shot = replace(noise, sigma=np.full(line.shape, settings.mean_count**-0.5))
    while True:
        truth = gaussian_field(line, power, rng=rng)
        yield {
            "line_noise": Mock.observed(noise, truth, rng),
            "line_poisson": Mock.counted(shot, truth, settings.mean_count, rng),
        }


def map_mocks(
    settings: CaseSettings, cosmology: Cosmology, rng: np.random.Generator, *, cube: bool = False
) -> dict[str, Mock]:
    """One field under each of the paper's effects. A cube has the pixel size of the maps."""
    shape = (settings.cube,) * 3 if cube else (settings.pixels,) * 2
    grid = Grid(shape, pixel=settings.box / settings.pixels)
    sigma, ones = structured_noise(radius(grid), settings, rng), np.ones(shape)
    base = Case(grid, scaled_power(grid, cosmology, settings.rms), sigma, ones)
    selection = settings.edge_selection ** radius(grid)
    stripes = settings.stripes * (np.arange(shape[-1]) + 0.5) / shape[-1] % 1 < 0.5
    cases = {
        "noise": base,
        "blur": replace(base, sigma=settings.blur_noise * sigma, blur=settings.blur),
        "selection": replace(base, sigma=selection * sigma, selection=selection),
        "signal_selection": replace(base, sigma=selection.mean() * sigma, selection=selection),
        "window": replace(base, selection=ones * stripes),
    }
    truth = gaussian_field(grid, base.power, rng=rng)
    mocks = {name: Mock.observed(case, truth, rng) for name, case in cases.items()}
    counts = Mock.counted(base, truth, settings.mean_count, rng)
    # The shot noise follows the density, for which the smoothed counts stand in.
    density = 1 + grid.smooth(counts.data, sigma=_SHOT_SMOOTHING * grid.pixel[0])
    shot = np.sqrt(np.maximum(density, 0.1) / settings.mean_count)
    return mocks | {"poisson": replace(counts, case=replace(base, sigma=shot))}


def simulate(*, settings: CaseSettings, cosmology: Cosmology, rng: np.random.Generator) -> Record:
    mocks = next(line_mocks(settings, cosmology, rng)) | map_mocks(settings, cosmology, rng)
    record: dict[str, Array | float] = {"box": settings.box}
    for name, mock in mocks.items():
        parts = vars(mock.case) | {"truth": mock.truth, "data": mock.data}
        record |= {f"{name}_{key}": value for key, value in parts.items() if key != "grid"}
    return record


def reconstruct(*, mocks: Record, solver: str) -> Record:
    record = {}
    for name in (*LINES, *MAPS):
        mock = Mock.stored(mocks, name)
        record[f"{name}_proper"] = mock.case.reconstruct(mock.data, solver, 1e-7)
        record[f"{name}_naive"] = mock.case.naive(name).reconstruct(mock.data, solver)
        if name in LINES:
            for key, model in (("proper", mock.case), ("naive", mock.case.naive(name))):
                record[f"{name}_{key}_error"] = mock.case.expected_error(model.dense_filter())
    line = Mock.stored(mocks, "line_noise")
    record["conjugated"], record["unconjugated"] = (
        f @ line.data for f in line.case.both_mappings()
    )
    return record
