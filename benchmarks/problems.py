"""The problems of the benchmark."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import healpy
import numpy as np

import refield as rf
from refield.spaces.space import Space
from refield.support.arrays import Array, ArrayFunction

ARCMIN = np.radians(1 / 60)


@dataclass(frozen=True)
class WienerProblem:
    space: Space
    spectrum: Any
    sigma: Array | float
    mask: Array
    #: The FWHM of a Gaussian beam.
    beam: float | None = None

    def observe(self) -> Array:
        rng = np.random.default_rng(1)
        modes = self.space.white_modes(rng) * self.amplitude() * self.beam_gain()
        return self.space.to_field(modes) + self.sigma * rng.standard_normal(self.space.shape)

    def amplitude(self) -> Array:
        return np.sqrt(rf.spectra.mode_power(self.space, self.spectrum) / self.space.pixel_volume)

    def beam_gain(self) -> Array:
        return self.space.gaussian_beam(self.beam or 0.0)

    def solve(self, data: Array, tolerance: float) -> rf.WienerFit:
        return rf.wiener_filter(
            data, self._fresh_space(), self.spectrum, tolerance=tolerance, **self._survey()
        )

    def band_powers(self, data: Array, **options: Any) -> Any:
        space, rng = self._fresh_space(), np.random.default_rng(4)
        bands = rf.Bands.linear(space, 30)
        workspace = rf.BandPowerWorkspace(
            space, self.spectrum, bands, rng=rng, **self._survey(), **options
        )
        return workspace.estimate(data)

    def sky_workspace(self, **options: Any) -> rf.BandPowerWorkspace:
        return rf.BandPowerWorkspace(
            self._fresh_space(),
            self.spectrum,
            rf.Bands(self.sky_edges()),
            rng=np.random.default_rng(4),
            **self._survey(),
            **options,
        )

    def sky_edges(self) -> Array:
        """Eight bands up to l = 2 nside or lmax; on a patch, four."""
        last = min(2 * self.space.nside, self.space.lmax)
        return np.linspace(2, last + 1, 9 if self.mask.mean() > 0.3 else 5).round()

    def _survey(self) -> dict[str, Any]:
        return {"noise": self.sigma, "mask": self.mask, "beam": self.beam}

    def _fresh_space(self) -> Space:
        """A space that has cached nothing yet."""
        if isinstance(self.space, rf.Grid):
            return rf.Grid(self.space.shape, self.space.size)
        return rf.Sphere(self.space.nside, lmax=self.space.lmax, spin=self.space.spin)


@dataclass(frozen=True)
class SurveyProblem:
    space: rf.Grid
    spectrum: ArrayFunction
    completeness: Array
    mean_count: float

    def observe(self) -> Array:
        rng = np.random.default_rng(1)
        delta = rf.mocks.lognormal_field(self.space, self.spectrum, rng=rng)
        return rng.poisson(self.mean_count * self.completeness * (1 + delta))

    def solve(self, counts: Array, tolerance: float) -> Any:
        return rf.lognormal_map(
            counts,
            rf.Grid(self.space.shape, self.space.size),
            self.spectrum,
            completeness=self.completeness,
            mean_count=self.mean_count,
            tolerance=tolerance,
        )


@dataclass(frozen=True)
class FieldsProblem:
    """Several fields, with spectra that are known only roughly."""

    space: Space
    spins: dict[str, int]
    true_spectra: dict[Any, ArrayFunction]
    sigmas: dict[str, Array | float]
    mask: Array
    edges: Array

    def observe(self, seed: int = 1) -> Array:
        """The maps of all fields along one axis."""
        rng = np.random.default_rng(seed)
        sky = rf.mocks.correlated_fields(self.space, self.spins, self.true_spectra, rng=rng)
        maps = [x + self.sigmas[name] * rng.standard_normal(x.shape) for name, x in sky.items()]
        return np.concatenate([each.reshape(-1, *self.space.shape) for each in maps])

    def maps(self, data: Array) -> dict[str, Array]:
        """Those of each field."""
        ends = np.cumsum([1 + spin // 2 for spin in self.spins.values()])
        return dict(zip(self.spins, map(np.squeeze, np.split(data, ends[:-1])), strict=True))

    def band_powers(self, data: Array, **options: Any) -> rf.BandPowers:
        """From a tilted fiducial: 30% too high in the first band, and as low in the last."""
        channels = [
            rf.Channel(each, name, noise=self.sigmas[name], mask=self.mask)
            for name, each in self.maps(data).items()
        ]
        tilt = [self.edges[[0, -1]], [1.3, 0.7]]
        spectra = {
            key: lambda ell, true=true: true(ell) * np.interp(ell, *tilt)
            for key, true in self.true_spectra.items()
        }
        bands, rng = rf.Bands(self.edges), np.random.default_rng(4)
        return rf.joint_band_powers(channels, self.space, spectra, bands, rng=rng, **options)


def build(case: Mapping[str, Any]) -> Any:
    """The problem that a case names, at its size."""
    return globals()[str(case["problem"])](int(case["size"]))


def _cmb_patch(pixels: int, mask: Callable[[Array, Array], Array]) -> WienerProblem:
    """10 degrees at 512 pixels, with 6 uK arcmin of noise; more pixels cover more sky."""
    pixel = 600 / 512
    grid = rf.Grid((pixels, pixels), pixel=pixel * ARCMIN)
    y, x = (np.indices(grid.shape) + 0.5) / pixels
    return WienerProblem(grid, rf.spectra.cmb_spectrum(lmax=6000), 6 / pixel, mask(x, y))


def _without_holes(mask: Array, count: int, radii: tuple[float, float]) -> Array:
    rng = np.random.default_rng(2)
    y, x = np.ogrid[: mask.shape[0], : mask.shape[1]]
    for row, column, radius in rng.uniform((0, 0, radii[0]), (*mask.shape, radii[1]), (count, 3)):
        mask &= (y - row) ** 2 + (x - column) ** 2 > radius**2
    return mask


def cmb_hole(pixels: int = 512) -> WienerProblem:
    """A central square hole, 30% of the side."""
    return _cmb_patch(pixels, lambda x, y: np.maximum(abs(x - 0.5), abs(y - 0.5)) > 0.15)


def cmb_ragged(pixels: int = 512) -> WienerProblem:
    """A ragged edge, a stripe, and 200 holes for every 512^2 pixels."""

    def mask(x: Array, y: Array) -> Array:
        rough = rf.spectra.matern(knee=0.05, index=-3)
        edge = rf.mocks.gaussian_field(rf.Grid(x.shape), rough, rng=np.random.default_rng(3))
        inside = np.maximum(abs(x - 0.5), abs(y - 0.5)) < 0.45 + 0.015 * edge / edge.std()
        stripe = abs(y - 0.3 - 0.2 * x) < 0.02
        return _without_holes(inside & ~stripe, round(200 * (pixels / 512) ** 2), (2, 7))

    return _cmb_patch(pixels, mask)


def density(pixels: int = 512) -> WienerProblem:
    """P = k / (1 + k^3) at unit variance; a round footprint with holes; noise from 0.05 to 1.5."""
    grid = rf.Grid((pixels, pixels), pixel=1380 / 512)
    shape = rf.spectra.broken_power_law(knee=1.0, low_index=1, high_index=-2)
    variance = grid.pixel_variance(shape(grid.wavenumbers) / grid.pixel_volume)
    y, x = (np.indices(grid.shape) + 0.5) / pixels
    footprint = np.hypot(x - 0.5, y - 0.5) < 0.48
    mask = _without_holes(footprint, round(60 * (pixels / 512) ** 2), (3, 15))
    return WienerProblem(grid, lambda k: shape(k) / variance, 0.05 + 1.45 * x, mask)


def sky(nside: int = 256, beam: float = 7.3) -> WienerProblem:
    """A Galactic cut and 300 holes; 33 uK arcmin of noise, deepest at the ecliptic poles."""
    sphere = rf.Sphere(nside)
    directions = sphere.directions()
    mask = np.abs(directions[:, 2]) > 0.17 + 0.1 * directions[:, 0]
    rng = np.random.default_rng(2)
    for centre in directions[rng.integers(len(directions), size=300)]:
        mask &= directions @ centre < np.cos(rng.uniform(20, 60) * ARCMIN)
    from_pole = 1 - (directions @ [-0.0965, 0.8623, 0.4972]) ** 2
    depth = (from_pole + 0.02) ** 0.25
    sigma = 33 * ARCMIN / np.sqrt(sphere.pixel_volume) * depth / np.sqrt(np.mean(depth**2))
    # The peer has no flat prior, so the monopole and dipole get the quadrupole's power.
    ell = np.arange(sphere.lmax + 1)
    cl = rf.spectra.cmb_spectrum(lmax=6000)(np.maximum(ell, 2)) * sphere.pixel_window()[ell] ** 2
    return WienerProblem(sphere, lambda k: cl[k.astype(int)], sigma, mask, beam * ARCMIN)


def smoothed_sky(nside: int = 256) -> WienerProblem:
    """As `sky`, with a beam three pixels wide."""
    return sky(nside, beam=40 * 256 / nside)


def planck(nside: int = 2048, spin: int = 0) -> WienerProblem:
    """lmax 2600, a 7.2 arcmin beam, a Galactic cut and 1,500 holes; the noise of `sky`."""
    scale = 2048 / nside
    sphere = rf.Sphere(nside, lmax=int(2600 / scale), spin=spin)
    x, y, z = healpy.pix2vec(nside, np.arange(sphere.pixel_count))
    mask, rng = np.abs(z) > 0.17 + 0.1 * x, np.random.default_rng(2)
    for centre in rng.standard_normal((1500, 3)):
        mask[healpy.query_disc(nside, centre, rng.uniform(10, 30) * ARCMIN)] = False
    depth = (1.02 - (-0.0965 * x + 0.8623 * y + 0.4972 * z) ** 2) ** 0.25
    noise = (70 if spin else 33) * ARCMIN / np.sqrt(sphere.pixel_volume * np.mean(depth**2))
    spectra = [rf.spectra.cmb_spectrum(kind=kind, lmax=6000) for kind in ("TT", "EE", "BB")]
    spectrum = tuple(spectra[1:]) if spin else spectra[0]
    return WienerProblem(sphere, spectrum, noise * depth, mask, 7.2 * ARCMIN * scale)


def deep_patch(nside: int = 64) -> WienerProblem:
    """Q and U on a cap of a tenth of the sky, at 2 uK arcmin, with a beam two pixels wide."""
    sphere = rf.Sphere(nside, spin=2)
    mask = sphere.directions() @ [0.6, 0.0, -0.8] > 0.8
    spectra = tuple(rf.spectra.cmb_spectrum(kind=name, lmax=6000) for name in ("EE", "BB"))
    side = np.sqrt(sphere.pixel_volume)
    return WienerProblem(sphere, spectra, 2 * ARCMIN / side, mask, 2 * side)


def _third_of_the_sky(sphere: rf.Sphere) -> Array:
    """A southern survey without the Galactic plane, with 100 holes of one to three pixels."""
    directions, rng = sphere.directions(), np.random.default_rng(2)
    mask = (directions @ [-0.48, 0.75, 0.46] < 0) & (np.abs(directions[:, 2]) > 0.3)
    for centre in rng.choice(directions[mask], 100):
        radius = rng.uniform(1, 3) * np.sqrt(sphere.pixel_volume)
        mask[healpy.query_disc(sphere.nside, centre, radius)] = False
    return mask


def stokes_survey(nside: int = 64) -> FieldsProblem:
    """Like NaMaster's test maps: no beam, and six bands from l = 18 to 114 at nside 64.

    Over those, T falls from 260 to 80 times the noise, E from 60 to 5, and B stays near it.
    """
    sphere, scale = rf.Sphere(nside), nside / 64

    def power(first: float, last: float) -> ArrayFunction:
        index = np.log(last / first) / np.log(124 / 28)
        return lambda ell: (ell > 1) * first * ((ell / scale + 10) / 28) ** index

    spectra = {"TT": power(260, 80), "EE": power(60, 5), "BB": power(2, 0.7), "TE": power(50, 8)}
    sigmas = dict.fromkeys("TP", sphere.pixel_volume**-0.5)
    mask, edges = _third_of_the_sky(sphere), np.arange(18, 115, 16) * scale
    return FieldsProblem(sphere, {"T": 0, "P": 2}, spectra, sigmas, mask, edges)


def tomography(nside: int = 256, bins: int = 5) -> FieldsProblem:
    """Shear bins of 2 galaxies a square arcminute each, whose depth varies by 20%; and lenses."""
    sphere = rf.Sphere(nside)
    strengths = {f"shear{n}_E": 0.5 + 0.4 * n for n in range(bins)} | {"lenses": 15.0}
    spectra = {}
    for (i, a), (j, b) in combinations_with_replacement(enumerate(strengths), 2):
        shared = 1.0 if i == j else 0.5 if b == "lenses" else 0.93 ** (j - i)
        size = 4e-8 * shared * strengths[a] * strengths[b]
        spectra[a, b] = lambda ell, size=size: size * (ell > 1) / (1 + (ell / 25) ** 2) ** 0.6
    depth = 1 + 0.2 * np.sin(9 * sphere.directions()[:, 0]) * np.sqrt(2)
    arcmin2 = depth * sphere.pixel_volume / ARCMIN**2
    spins = {f"shear{n}": 2 for n in range(bins)} | {"lenses": 0}
    sigmas = {x: 0.26 / np.sqrt(2 * arcmin2) for x in spins} | {"lenses": (0.2 * arcmin2) ** -0.5}
    edges = np.linspace(2, 2 * nside + 1, 11).round()
    return FieldsProblem(sphere, spins, spectra, sigmas, _third_of_the_sky(sphere), edges)


def cube(pixels: int = 512) -> WienerProblem:
    """Linear density in 2 Mpc/h cells; a sphere less a wedge; noise rising with distance."""
    grid = rf.Grid((pixels,) * 3, pixel=2.0)
    z, y, x = (axis / grid.size[0] - 0.5 for axis in grid.coordinates())
    distance = np.sqrt(x**2 + y**2 + z**2)
    mask = (distance < 0.5) & (abs(z) > 0.1 * distance)
    return WienerProblem(grid, rf.spectra.matter_spectrum(), 3 * np.exp(3 * distance), mask)


def survey(pixels: int = 128) -> SurveyProblem:
    """Halofit in 3.9 Mpc/h cells; 351,000 galaxies at 128^3, fading exponentially with distance."""
    grid = rf.Grid((pixels,) * 3, pixel=500 / 128)
    z, y, x = (axis / grid.size[0] - 0.5 for axis in grid.coordinates())
    completeness = np.exp(-2.5 * np.sqrt(x**2 + y**2 + z**2))
    mean_count = 351_000 / 128**3 / completeness.mean()
    return SurveyProblem(grid, rf.spectra.matter_spectrum(nonlinear=True), completeness, mean_count)


def mock_box(pixels: int) -> tuple[tuple[int, ...], float, ArrayFunction]:
    """Linear density in 7.8 Mpc/h cells, where the lognormal transform needs no repair."""
    return (pixels,) * 3, pixels * 2000 / 256, rf.spectra.matter_spectrum()


def mock_error(delta: Array, size: float, spectrum: ArrayFunction) -> float:
    """The largest relative gap between measured and requested power, in eight bands."""
    grid = rf.Grid(delta.shape, size)
    bands = rf.Bands(np.linspace(0.1, 1, 9) * grid.nyquist)
    expected = bands.average(grid, spectrum(grid.wavenumbers))
    return float(np.abs(rf.measure_spectrum(delta, grid, bands).power / expected - 1).max())
