"""The Wiener filter on random masks, depths, beams and spectra: iterations, and false claims.

``python -m benchmarks.random_problems [COUNT]``. Each map is compared with a dense solution, or on
the larger spaces with a solve that is a thousand times tighter.
"""

import argparse
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve

import refield as rf
from refield.spaces.space import Space
from refield.support.arrays import Array

_TOLERANCE, _MOST_ITERATIONS, _AIM = 1e-4, 3000, 60
SPACES = (
    rf.Grid((48, 48)),
    rf.Grid((13, 13, 13)),
    rf.Grid((36, 36), spin=2),
    rf.Sphere(16),
    rf.Sphere(8, spin=2),
    rf.Grid((96, 96), spin=2),
    rf.Sphere(32),
    rf.Sphere(16, spin=2),
)


@dataclass(frozen=True)
class Problem:
    space: Space
    #: The variance of each mode, in the units of a pixel's.
    variance: Array
    options: dict[str, Any]
    label: str

    def observe(self, rng: np.random.Generator) -> Array:
        space = self.space
        gain = np.sqrt(self.variance) * space.gaussian_beam(self.options["beam"])
        signal = space.to_field(gain * space.white_modes(rng))
        return signal + self.options["noise"] * rng.standard_normal(space.shape)

    def solve(self, data: Array, **options: Any) -> rf.WienerFit:
        solver = rf.solvers.ConjugateGradient(
            tolerance=_TOLERANCE, max_iterations=_MOST_ITERATIONS, strict=False
        )
        power = self.variance * self.space.pixel_volume
        return rf.wiener_filter(
            data, self.space, power, **self.options | {"solver": solver} | options
        )

    def dense(self, data: Array) -> Array:
        """S R' (R S R' + N)^-1 d, by Cholesky's factors."""
        space, beam = self.space, self.space.gaussian_beam(self.options["beam"])
        seen = np.flatnonzero(np.broadcast_to(self.options["mask"], space.shape))
        covariance, unit = np.empty((seen.size,) * 2), np.zeros(space.shape)
        smooth = space.transform(self.variance * beam**2).convolve
        for row, pixel in enumerate(seen):
            unit.flat[pixel] = 1.0
            covariance[row], unit.flat[pixel] = smooth(unit).flat[seen], 0.0
        noise = np.broadcast_to(self.options["noise"], space.shape).flat[seen]
        covariance[np.diag_indices(seen.size)] += noise**2
        unit.flat[seen] = cho_solve(cho_factor(covariance), data.flat[seen])
        return space.transform(self.variance * beam).convolve(unit)


def draw_problem(space: Space, rng: np.random.Generator) -> Problem:
    """The strongest mode lies 1 to 1e7 times above the noise, in variance."""
    scalar, k = space.with_spin(0), space.wavenumbers / space.wavenumbers.max()
    side = space.pixel_volume ** (1 / getattr(scalar, "ndim", 2))

    def pattern(pixels: float) -> Array:
        field = scalar.to_field(scalar.white_modes(rng) * scalar.gaussian_beam(pixels * side))
        return field / field.std()

    slope, peak, beam = rng.uniform(0, 4), 10 ** rng.uniform(0, 7), rng.choice([0, 0, 1, 2, 3])
    variance = peak * (1 + k / rng.uniform(0.02, 0.3)) ** -slope
    b_share = 10 ** rng.uniform(-3, 0)
    variance = np.array([variance, b_share * variance]) if space.spin else variance
    hidden, blobs = rng.uniform(0, 0.9), rng.choice([0, 3, 8, 20])
    shape = pattern(blobs)
    mask = shape >= np.quantile(shape, hidden)
    scatter, smooth = rng.choice([0, 0.3, 1]), rng.choice([0, 12])
    noise = np.exp(scatter * pattern(smooth))
    label = f"{space}: S/N {peak:.0e}, slope {slope:.1f}, beam {beam}, {hidden:.0%} masked on "
    label += f"{blobs} pixels, noise scatter {scatter} on {smooth}" + f", B/E {b_share:.0e}" * (
        space.spin > 0
    )
    return Problem(space, variance, {"noise": noise, "mask": mask, "beam": beam * side}, label)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", nargs="?", type=int, default=300)
    warnings.simplefilter("ignore", rf.RefieldWarning)
    rows = []
    for number in range(parser.parse_args().count):
        rng = np.random.default_rng(number)
        problem = draw_problem(SPACES[number % len(SPACES)], rng)
        data = problem.observe(rng)
        fit, tight = problem.solve(data), rf.solvers.ConjugateGradient(tolerance=_TOLERANCE / 1e3)
        exact = problem.dense(data) if data.size < 4000 else problem.solve(data, solver=tight).mean
        error = np.linalg.norm(fit.mean - exact) / np.linalg.norm(exact) / _TOLERANCE
        rows.append((fit.convergence.iterations, fit.convergence.converged, error))
        if rows[-1][0] > 2 * _AIM or error > 1:
            print(
                f"{number}: {rows[-1][0]} iterations, error {error:.2f}; {problem.label}",
                flush=True,
            )
    print(f"| space | median | under {_AIM} | worst | failed | worst error / tolerance |")
    for place, space in enumerate(SPACES):
        counts, converged, errors = np.array(rows[place :: len(SPACES)]).T
        print(
            f"| {space} | {np.median(counts):.0f} | {np.mean(counts < _AIM):.0%} | "
            f"{counts.max():.0f} | {np.sum(converged == 0)} | {errors[converged > 0].max():.2f} |"
        )


if __name__ == "__main__":
    main()
