"""The null tests of ``--validate``: their p-values on right models, and the faults that they catch.

``python -m benchmarks.null_tests [COMMAND...] [--mocks N] [--twins N]``. The data come from the
mocks of the sweeps, which do not share the twins' code.
"""

import argparse
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.stats import kstest

import refield as rf
from refield.validation.null_tests import MISFIT

Fault = Callable[[Any, np.random.Generator], Any]


def _scaled(name: str, factor: float) -> Fault:
    return lambda data, rng: replace(data, **{name: factor * getattr(data, name)})


def _gradient(fall: float) -> Fault:
    """The true selection falls by this share from one face of the box to the other."""

    def thinned(galaxies: Any, rng: np.random.Generator) -> Any:
        kept = np.linspace(1, 1 - fall, galaxies.data.shape[-1])
        return replace(galaxies, data=rng.binomial(galaxies.data.astype(int), kept).astype(float))

    return thinned


def _wrong_distance(velocities: Any, rng: np.random.Generator) -> Any:
    """One object is put at 2.5 times its distance, which is 2 magnitudes."""
    data, row = velocities.data.copy(), rng.integers(velocities.data.size)
    data[row] -= 150 * np.linalg.norm(velocities.positions[row])
    return replace(velocities, data=data)


@dataclass(frozen=True)
class Case:
    """A mock, the method with its options, and what may be wrong."""

    mock: dict[str, Any]
    method: dict[str, Any]
    faults: dict[str, Fault]


_NOISE = {"noise understated by 30%": _scaled("noise", 0.7)}
_BEAM = {"beam 20% too narrow": _scaled("beam", 0.8)}
_MAP = {"name": "gaussian", "grid": 96, "noise": 0.1, "uneven": 3, "beam": 3, "periodic": False}
CASES = {
    "wiener": Case(_MAP, {"name": "wiener"}, _NOISE | _BEAM),
    "bandpowers": Case(
        {"name": "gaussian", "nside": 8, "pixel_window": True, "noise": 0.5},
        {"name": "band-powers", "iterate": False},
        _NOISE,
    ),
    "shear": Case({"name": "shear", "grid": 32, "periodic": False}, {"name": "wiener"}, _NOISE),
    "density": Case(
        {"name": "galaxies", "grid": 24, "box": 1000, "density": 3e-4, "known_mean": False},
        {"name": "wiener"},
        {f"a gradient of {fall:.0%} in the selection": _gradient(fall) for fall in (0.3, 0.5)},
    ),
    "velocity": Case(
        {"name": "velocities", "objects": 400},
        {"name": "wiener", "errors": False},
        _NOISE | {"one wrong distance": _wrong_distance},
    ),
    "photons": Case(
        {"name": "photons", "grid": 32, "sources": 6},
        {"name": "d3po", "probes": 0},
        {"PSF 30% too narrow": _scaled("psf", 0.7)},
    ),
}


def overall(case: Case, fault: Fault | None, twins: int, seed: int) -> tuple[float, str]:
    """The p-value over all tests of one mock, and its worst test."""
    mock, method, rng = dict(case.mock), dict(case.method), np.random.default_rng([seed, 7])
    observation, _ = rf.scenarios.draw(mock.pop("name"), rng=rng, **mock)
    observation = fault(observation, rng) if fault else observation
    fit = rf.validate(method.pop("name"), observation, twins=twins, seed=seed, **method)
    tests = fit["NULL_TESTS"]
    return tests["p_value"][-1], str(tests["test"][np.abs(tests["value"][:-1]).argmax()])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commands", nargs="*", help=f"any of: {', '.join(CASES)}")
    parser.add_argument("--mocks", type=int, default=100)
    parser.add_argument("--twins", type=int, default=19)
    options = parser.parse_args()
    warnings.simplefilter("ignore", rf.RefieldWarning)
    for name in options.commands or CASES:
        case, twins, mocks = CASES[name], options.twins, options.mocks
        found = np.array([overall(case, None, twins, seed)[0] for seed in range(mocks)])
        # A rank is spread over its interval, for a test that is made for continuous values.
        count = 1 + twins * (10 if name == "density" else 1)
        ranks = np.ceil(found * count - 1e-9).clip(1)
        spread = (ranks - np.random.default_rng(0).random(mocks)) / count
        shares = (f"{np.mean(found <= level + 1e-9):.2f}" for level in (0.5, 0.1, MISFIT))
        print(f"| `{name}` | {mocks} |", *(f"{x} |" for x in shares), end=" ")
        print(f"{kstest(spread, 'uniform').pvalue:.2f} |", flush=True)
        for title, fault in case.faults.items():
            runs = [overall(case, fault, twins, seed) for seed in range(max(mocks // 10, 5))]
            caught = Counter(test for p_value, test in runs if p_value < MISFIT)
            tests = ", ".join(f"`{test}`" for test, _ in caught.most_common())
            print(f"| {title} | `{name}` | {caught.total()} of {len(runs)} | {tests} |", flush=True)


if __name__ == "__main__":
    main()
