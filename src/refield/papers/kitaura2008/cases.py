"""Section 4: the paper's test cases, filtered properly and naively."""

from dataclasses import dataclass, replace

import numpy as np

from refield.estimators.wiener.filter import WienerFilter
from refield.io.records import Record
from refield.mocks.fields import gaussian_field
from refield.operators.operator import Operator
from refield.operators.preconditioners.fourier_diagonal import fourier_diagonal_preconditioner
from refield.operators.responses import Blur, Selection
from refield.papers.kitaura2008.measures import LINES, MAPS
from refield.papers.kitaura2008.settings import CaseSettings
from refield.solvers.by_name import linear_solver
from refield.spaces.grid import Grid
from refield.spectra.cosmology import Cosmology
from refield.spectra.evaluate import mode_power
from refield.spectra.peacock_dodds import peacock_dodds_spectrum
from refield.support.arrays import Array

_LINE_GAP = (0.42, 0.52)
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

    @classmethod
    def stored(cls, mocks: Record, name: str) -> "Case":
        """The true model of one mock."""
        parts = [mocks[f"{name}_{key}"] for key in ("power", "sigma", "selection", "blur")]
        return cls(Grid(parts[1].shape, mocks["box"]), *parts)

    @property
    def response(self) -> Operator:
        selection = Selection(self.selection)
        return Blur(self.grid, self.blur) @ selection if self.blur else selection

    def filter(self, *, preconditioned: bool = True) -> WienerFilter:
        """The paper's system (R S R' + N) y = d, with its preconditioner or with none."""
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
            preconditioner=inverse if preconditioned else np.copy,
        )

    def reconstruct(self, data: Array, solver: str, tolerance: float) -> Array:
        wiener = self.filter()
        solution = wiener.form.solve(data, linear_solver(solver, tolerance=tolerance))
        return wiener.model.field(solution.white_modes)

    def naive(self, name: str) -> "Case":
        """The model that ignores what this case is about."""
        if name == "noise":
            return replace(self, sigma=np.full_like(self.sigma, np.sqrt(np.mean(self.sigma**2))))
        if name == "poisson":
            return replace(self, sigma=1e-3 * self.sigma)
        return replace(self, selection=np.ones(self.grid.shape), blur=0.0)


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


def simulate(*, settings: CaseSettings, cosmology: Cosmology, rng: np.random.Generator) -> Record:
    line, plane = (Grid((settings.pixels,) * rank, settings.box) for rank in (1, 2))
    shot = settings.mean_count**-0.5
    x = line.coordinates()[0] / settings.box
    seen = 1.0 * ((x < _LINE_GAP[0]) | (x > _LINE_GAP[1]))
    power = scaled_power(line, cosmology, settings.rms)
    cases = {
        "line_noise": Case(line, power, structured_noise(x, settings, rng), seen),
        "line_poisson": Case(line, power, np.full(line.shape, shot), seen),
    }
    sigma, ones = structured_noise(radius(plane), settings, rng), np.ones(plane.shape)
    base = Case(plane, scaled_power(plane, cosmology, settings.rms), sigma, ones)
    selection = settings.edge_selection ** radius(plane)
    cases |= {
        "noise": base,
        "poisson": base,
        "blur": replace(base, sigma=settings.blur_noise * sigma, blur=settings.blur),
        "selection": replace(base, sigma=selection * sigma, selection=selection),
        "signal_selection": replace(base, sigma=selection.mean() * sigma, selection=selection),
        "window": replace(base, selection=ones * (settings.stripes * x % 1 < 0.5)),
    }

    truths = {
        1: gaussian_field(line, power, rng=rng),
        2: gaussian_field(plane, base.power, rng=rng),
    }
    record: dict[str, Array | float] = {"box": settings.box}
    for name, case in cases.items():
        truth = truths[case.grid.ndim]
        data = case.response(truth) + case.sigma * rng.standard_normal(truth.shape)
        if name.endswith("poisson"):
            data = rng.poisson(settings.mean_count * np.maximum(1 + truth, 0)) * shot**2 - 1
        if name == "poisson":
            # The shot noise follows the density, for which the smoothed counts stand in.
            density = 1 + plane.smooth(data, sigma=_SHOT_SMOOTHING * plane.pixel[0])
            case = replace(case, sigma=shot * np.sqrt(np.maximum(density, 0.1)))
        record |= {f"{name}_truth": truth, f"{name}_data": data * (case.selection > 0)}
        record |= {f"{name}_{key}": value for key, value in vars(case).items() if key != "grid"}
    return record


def reconstruct(*, mocks: Record, solver: str) -> Record:
    record: dict[str, Array | float] = {}
    for name in (*LINES, *MAPS):
        case, data = Case.stored(mocks, name), mocks[f"{name}_data"]
        record[f"{name}_proper"] = case.reconstruct(data, solver, 1e-7)
        record[f"{name}_naive"] = case.naive(name).reconstruct(data, solver, 1e-4)
    record["conjugated"], record["unconjugated"] = _both_mappings(
        Case.stored(mocks, "line_noise"), mocks["line_noise_data"]
    )
    return record


def _both_mappings(case: Case, data: Array) -> list[Array]:
    """The dense filters in k of eq. I6, from <d conj(d)>, and of eq. I7, from <d d>."""
    index = np.arange(data.size)
    signal = case.grid.kernel_of(case.power / case.grid.pixel_volume)[index[:, None] - index]
    cross = signal * case.selection
    covariance = case.selection[:, None] * cross + np.diag(case.sigma**2)
    waves = np.fft.fft(np.eye(data.size), norm="ortho")
    return [
        (cross @ right @ np.linalg.solve(waves @ covariance @ right, waves @ data)).real
        for right in (waves.conj().T, waves.T)
    ]
