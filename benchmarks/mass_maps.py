"""The lognormal mass map against the Wiener filter, on truths that neither prior describes.

``python -m benchmarks.mass_maps [nbody] [mice] [--mocks N]``. MICE needs ``REFIELD_DATA``.
"""

import argparse
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

import refield as rf
from refield.mocks.nbody import resolved_run

# The cells and side of an N-body box, the boxes to the sources at z = 1, and the runs to draw from.
_CELLS, _BOX, _LENSES, _RUNS = 64, 128.0, 18, 3
# The convergence of an empty line of sight to them, and the angle of a cell half way there.
_EMPTY_BEAM, _PIXEL = 0.05, np.radians(6 / 60)
# The share of the observed pixels that are peaks of the truth.
_PEAKS = 0.02
_COLUMNS = "correlation, rms error, rms error in peaks, height of peaks, rms pull, pull in peaks"


def nbody(mocks: int) -> None:
    """Projections of particle-mesh boxes, with 10 galaxies a square arcminute, under a mask."""
    rng, mesh = np.random.default_rng(1), rf.Grid((2 * _CELLS,) * 3, _BOX)
    linear = rf.spectra.matter_spectrum(redshift=0.5, nonlinear=False)
    planes = []
    for _ in range(_RUNS):
        delta = resolved_run(rf.mocks.gaussian_field(mesh, linear, rng=rng), mesh, refinement=2)[0]
        planes += [delta.mean(axis=axis) for axis in range(3)]
    depths = (np.arange(_LENSES) + 0.5) / _LENSES
    weights = _EMPTY_BEAM * depths * (1 - depths) / np.sum(depths * (1 - depths))

    def convergence() -> np.ndarray:
        turned = (np.rot90(planes[rng.integers(len(planes))], rng.integers(4)) for _ in weights)
        moved = [np.roll(each, rng.integers(_CELLS, size=2), (0, 1)) for each in turned]
        return np.tensordot(weights, moved, 1)

    grid = rf.Grid((_CELLS, _CELLS), pixel=_PIXEL)
    bands = rf.Bands.logarithmic(grid, 12)
    measured = [rf.measure_spectrum(convergence(), grid, bands) for _ in range(50)]
    power = np.mean([each.power for each in measured], axis=0)
    spectrum, rows = rf.spectra.TabulatedSpectrum(measured[0].k, power), []
    y, x = np.meshgrid(*[np.fft.fftfreq(_CELLS)] * 2, indexing="ij")
    for _ in range(mocks):
        kappa, noise = convergence(), 0.26 / np.sqrt(10 * np.degrees(60 * _PIXEL) ** 2)
        gamma = np.fft.ifft2(np.exp(2j * np.arctan2(y, x)) * np.fft.fft2(kappa))
        shear = np.stack([gamma.real, gamma.imag]) + rng.normal(0, noise, (2, *grid.shape))
        mask = rf.mocks.star_mask(grid.shape, rng=rng)
        rows.append(
            _scores(
                rf.observations.Shear(shear, grid, spectrum, noise=noise, mask=mask, periodic=True),
                kappa,
            )
        )
    _report(f"N-body, {mocks} mocks", np.array(rows))


def mice(mocks: int) -> None:
    """The MICE simulation on the DES SV footprint, at several shifts."""
    folder = Path(os.environ["REFIELD_DATA"], "mice_dessv_sim")
    g1, g2, variance, kappa, power = (
        fits.getdata(folder / f"exp_wiener_miceDSV_{name}.fits").astype(float)
        for name in ("g1", "g2", "covmat", "true_convergence_map", "signal_powspec")
    )
    grid, mask = rf.Grid(kappa.shape), variance < 1e10
    # The table's row is k in fundamentals; its unit is the variance of a pixel.
    spectrum = rf.spectra.TabulatedSpectrum(grid.fundamental * np.arange(1, power.size), power[1:])
    observation = rf.observations.Shear(
        np.stack([g1, g2]), grid, spectrum, noise=np.sqrt(variance / 2), mask=mask, periodic=False
    )
    for shift in (0.015, 0.03):
        _report(f"MICE, shift {shift}", np.array([_scores(observation, kappa, shift=shift)]))


def _scores(observation: Any, kappa: np.ndarray, **options: Any) -> list[list[float]]:
    mask, rows = observation.mask, []
    truth = kappa[mask] - kappa[mask].mean()  # Shear does not show the mean.
    peaks = truth > np.quantile(truth, 1 - _PEAKS)
    for method, more in (("wiener", {"samples": 40}), ("lognormal", {"keep": 0} | options)):
        fit = rf.methods.run(method, observation, seed=1, **more)
        found = fit["KAPPA_E"][mask] - fit["KAPPA_E"][mask].mean()
        error, pull = found - truth, (found - truth) / fit["STD"][mask]
        spreads = [np.sqrt(np.mean(x**2)) for x in (error, error[peaks], pull, pull[peaks])]
        height = found[peaks].mean() / truth[peaks].mean()
        rows.append([rf.validation.correlation(found, truth), *spreads[:2], height, *spreads[2:]])
    return rows


def _report(title: str, rows: np.ndarray) -> None:
    print(f"{title}: {_COLUMNS}")
    for name, values in zip(("Wiener", "lognormal"), rows.mean(axis=0), strict=True):
        print(f"| {name} |", *(f"{each:.3g} |" for each in values), flush=True)
    if len(rows) > 1:
        ratios = rows[:, 1, 2] / rows[:, 0, 2]
        print(f"Ratio in peaks: {ratios.mean():.3f} ± {ratios.std(ddof=1) / len(rows) ** 0.5:.3f}")


def main() -> None:
    tables = {each.__name__: each for each in (nbody, mice)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of: {', '.join(tables)}")
    parser.add_argument("--mocks", type=int, default=8)
    options = parser.parse_args()
    warnings.simplefilter("ignore", rf.RefieldWarning)
    for name in options.tables or tables:
        tables[name](options.mocks)


if __name__ == "__main__":
    main()
