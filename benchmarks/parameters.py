"""Fitted parameters and their errors, on mocks that refield did not draw.

``python -m benchmarks.parameters [masked] [glass] [lognormal]``. The part ``glass`` needs the extra
of that name. Each part prints a table of docs/methods/parameters.md.
"""

import math
import sys
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import healpy
import numpy as np

import refield as rf
from refield.spectra.shear import lognormal_shift

ARCMIN = math.radians(1 / 60)


def report(case: str, fits: Sequence[Any], truth: dict[str, float], forecast: Any = None) -> None:
    """A row for each parameter: its mean, its scatter over the errors, and their coverage."""
    for name, true in truth.items():
        values = np.array([fit[name] for fit in fits])
        stated = np.sqrt(np.mean([fit.errors[name] ** 2 for fit in fits]))
        low, high = np.transpose([fit.intervals[name] for fit in fits])
        scatter = values.std(ddof=1)
        cells = [case, name, len(fits), true]
        cells += [f"{values.mean():.4f} +- {scatter / math.sqrt(len(fits)):.4f}"]
        cells += [f"{scatter / forecast.errors[name]:.2f}" if forecast else ""]
        cells += [f"{scatter / stated:.2f}", f"{np.mean((low < true) & (true < high)):.2f}"]
        print("|", " | ".join(map(str, cells)), "|", flush=True)


def masked(mocks: int = 400, nside: int = 8) -> None:
    """CMB skies from healpy, of which a Galactic cut hides 34%."""
    sphere, lmax = rf.Sphere(nside, lmax=2 * nside), 2 * nside
    mask, bands = np.abs(sphere.directions()[:, 2]) > 0.34, rf.Bands([2, 4, 7, 11, lmax + 1])
    cosmology, ell = rf.spectra.Cosmology(r=0.05), np.arange(lmax + 1.0)
    true = {
        x: rf.spectra.cmb_spectrum(cosmology, kind=x, lmax=100) for x in ("TT", "EE", "BB", "TE")
    }
    noise, rng = np.array([5.0, 0.03, 0.03]), np.random.default_rng(1)
    np.random.seed(1)  # noqa: NPY002 (healpy draws from NumPy's global generator)
    skies = [
        healpy.synfast(
            [each(ell) * (ell > 1) for each in true.values()], nside, lmax=lmax, new=True
        )
        for _ in range(mocks)
    ]

    def channels(sky: np.ndarray) -> list[rf.Channel]:
        data = sky + noise[:, None] * rng.standard_normal(sky.shape)
        return [
            rf.Channel(data[0], noise=noise[0], mask=mask),
            rf.Channel(data[1:], noise=noise[1], mask=mask),
        ]

    truth = {"amplitude": 1.0, "tilt": 0.0, "r": cosmology.r}
    wrong = {name: each.scaled(2) for name, each in true.items()}
    cases = {
        "I, Q, U": (true, "exact", False),
        "the same, as two splits": (true, "exact", True),
        "`pseudo`": (true, "pseudo", False),
        "a fiducial twice too high": (wrong, "exact", False),
    }
    for case, (spectra, method, split) in cases.items():
        first, cross = channels(skies[0]), channels(skies[0]) if split else []
        survey = rf.observations.SkyFields(first, sphere, true, cross=cross, pixel_window=False)
        forecast = rf.forecast(survey, bands, list(truth), method=method)
        workspace = rf.JointBandPowerWorkspace(
            first, sphere, spectra, bands, cross=cross, method=method, rng=rng
        )
        fits = []
        for sky in skies:
            data = [each.data for _ in range(1 + split) for each in channels(sky)]
            result = workspace.estimate(data)
            fits.append(rf.fit_parameters(result, list(truth), theory="cmb", cosmology=cosmology))
        report(case, fits, truth, forecast)


def glass(mocks: int = 200, nside: int = 64, amplitude: float = 1.2) -> None:
    """Lognormal convergence from GLASS, and its shear, with 20% more power than is assumed."""
    import glass

    lmax, rng = 2 * nside - 1, np.random.default_rng(2)
    spectrum, ell = rf.spectra.convergence_spectrum(), np.arange(lmax + 1.0)
    fields = [glass.grf.Lognormal(glass.lognormal_shift_hilbert2011(1.0))]
    # A lognormal field has a dipole. GLASS takes a monopole of 0 to be that of the logarithm.
    true = amplitude * spectrum(np.maximum(ell, 2)) * (ell > 0)
    gaussian = glass.solve_gaussian_spectra(fields, [true])
    sphere, bands = rf.Sphere(nside, lmax=lmax), rf.Bands([10, 30, 50, 70, 90, 110])
    mask, noise = sphere.directions()[:, 0] > 0.3, 1e-3
    model: dict[str, Any] = {"noise": noise, "mask": mask, "method": "pseudo", "rng": rng}
    gain = np.sqrt((ell + 2) * (ell - 1).clip(0) / (ell * (ell + 1)).clip(1))
    shear = spectrum(ell) * gain**2
    workspaces = {
        "convergence": rf.BandPowerWorkspace(sphere, spectrum, bands, **model),
        "shear": rf.BandPowerWorkspace(sphere.with_spin(2), shear, bands, **model),
    }
    fits: dict[str, list[Any]] = {name: [] for name in workspaces}
    for _ in range(mocks):
        kappa = next(glass.generate(fields, gaussian, nside, rng=rng))
        # GLASS's own shear would download pixel weights.
        e_modes = healpy.almxfl(healpy.map2alm(kappa, lmax), gain)
        maps = kappa, np.array(healpy.alm2map_spin([e_modes, 0 * e_modes], nside, 2, lmax))
        for (name, workspace), sky in zip(workspaces.items(), maps, strict=True):
            result = workspace.estimate(sky + noise * rng.standard_normal(sky.shape))
            fits[name].append(rf.fit_parameters(result, "amplitude,tilt"))
    for name, found in fits.items():
        report(f"GLASS, {name}", found, {"amplitude": amplitude, "tilt": 0.0})


def lognormal_patches(
    spectrum: Any, shift: float, side: int, pixel: float, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Patches of lognormal fields that are eight times as wide, by NumPy alone."""
    size = 8 * side
    ell = 2 * np.pi * np.hypot(np.fft.fftfreq(size, pixel)[:, None], np.fft.rfftfreq(size, pixel))
    correlation = np.fft.irfft2(spectrum(ell)) / pixel**2
    variances = np.fft.rfft2(np.log1p(correlation / shift**2)).real.clip(0)
    while True:
        white = np.fft.rfft2(rng.standard_normal((size, size)))
        logarithm = np.fft.irfft2(white * np.sqrt(variances))
        field = shift * np.expm1(logarithm - np.fft.irfft2(variances)[0, 0] / 2)
        yield from (
            field.reshape(8, side, 8, side)[::2, :, ::2].swapaxes(1, 2).reshape(-1, side, side)
        )


def lognormal(mocks: int = 200, side: int = 64, pixel: float = 3 * ARCMIN) -> None:
    """Lognormal convergence at z = 1 from l = 150 to 3000, with 30 galaxies a square arcminute."""
    spectrum, rng = rf.spectra.convergence_spectrum(), np.random.default_rng(3)
    grid, noise = rf.Grid((side, side), pixel=pixel), 0.26 / math.sqrt(30) / (pixel / ARCMIN)
    bins = "150,400,700,1100,1600,2200,3000"
    # The second shift is not the one that refield expects of this spectrum.
    for shift in (lognormal_shift(1.0), 2 * lognormal_shift(1.0)):
        patches = islice(lognormal_patches(spectrum, shift, side, pixel, rng), mocks + 160)
        maps = [each + noise * rng.standard_normal(grid.shape) for each in patches]
        cases: dict[str, dict[str, Any]] = {
            "Gaussian": {},
            "`lognormal`": {"covariance_mocks": "lognormal", "mock_count": 100},
            "160 more of those maps": {"covariance_mocks": maps[mocks:]},
        }
        for case, options in cases.items():
            fits = []
            for data in maps[:mocks]:
                sky = rf.observations.SkyMap(data, grid, spectrum, noise=noise)
                result = rf.methods.run("fixed-filter", sky, bins=bins, rng=rng, **options)
                fits.append(rf.fit_parameters(result, "amplitude"))
            report(f"shift {shift:.2f}, {case}", fits, {"amplitude": 1.0})


def main() -> None:
    parts = {each.__name__: each for each in (masked, glass, lognormal)}
    print("| case | parameter | mocks | true | mean |", end=" ")
    print("scatter / forecast | scatter / error | covered |")
    for name in sys.argv[1:] or parts:
        parts[name]()


if __name__ == "__main__":
    main()
