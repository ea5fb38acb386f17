"""How good error maps are from 12 solves, with the control variate and without.

``python -m benchmarks.error_maps``. The scatter of the variance is taken over 20 repeats.
"""

import numpy as np

from benchmarks import problems
from refield.support.sampling import root_mean_square

_DRAWS, _REPEATS = 12, 20


def main() -> None:
    print("| problem | solves saved: median pixel | observed | masked | bias of the variance |")
    cases = {
        "density": problems.density(128),
        "hole": problems.cmb_hole(128),
        "ragged": problems.cmb_ragged(128),
        "smoothed-sky": problems.smoothed_sky(32),
    }
    for name, problem in cases.items():
        fit, seeds = problem.solve(problem.observe(), 1e-3), range(_REPEATS)
        ours, plain = np.zeros((2, _REPEATS, *problem.mask.shape))
        for seed in seeds:
            kept = []
            ours[seed] = fit.filter.error_map(_DRAWS, np.random.default_rng(seed), kept) ** 2
            plain[seed] = root_mean_square(lambda _, kept=kept: kept.pop(), _DRAWS, None) ** 2
        scatter = ours.var(axis=0, ddof=1) / ours.mean(axis=0) ** 2
        parts = np.median(scatter), scatter[problem.mask].mean(), scatter[~problem.mask].mean()
        bias = np.mean(2 * (ours - plain) / (ours + plain).mean(axis=0))
        print(f"| {name} |", *(f"{2 / _DRAWS / each:.1f} |" for each in parts), f"{bias:.1%} |")


if __name__ == "__main__":
    main()
