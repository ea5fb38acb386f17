"""How the cost of a Wiener filter grows with the number of pixels n.

An iteration is a fixed number of FFTs, which cost n log n by construction. What can be tested is
whether a solve needs more iterations on a larger grid.
"""

import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from refield.io.records import Record
from refield.mocks.fields import gaussian_field
from refield.papers.claims import AS_PRINTED, Claim, Runs
from refield.papers.kitaura2008.cases import Case, Mock, radius, scaled_power, structured_noise
from refield.papers.kitaura2008.settings import CaseSettings, ScalingSettings
from refield.solvers.by_name import linear_solver
from refield.spaces.grid import Grid
from refield.spectra.cosmology import Cosmology
from refield.support.arrays import Array

_RANKS = (1, 2, 3)
_FEWEST_PIXELS = 512
_PLAIN = "no preconditioner"


def _mocks(
    rank: int,
    settings: ScalingSettings,
    cases: CaseSettings,
    cosmology: Cosmology,
    rng: np.random.Generator,
) -> Iterator[Mock]:
    """The case of Fig. 4 on ever larger grids of one pixel size."""
    sides = [2**power for power in range(1, 31)]
    sides = {1: sides[1::2], 2: sides, 3: sorted(sides + [3 * side for side in sides])}[rank]
    for side in (n for n in sides if _FEWEST_PIXELS <= n**rank <= settings.most_pixels):
        grid = Grid((side,) * rank, pixel=settings.pixel)
        power = scaled_power(grid, cosmology, cases.rms)
        case = Case(grid, power, structured_noise(radius(grid), cases, rng), np.ones(grid.shape))
        yield Mock.observed(case, gaussian_field(grid, power, rng=rng), rng)


def scaling(
    *,
    settings: ScalingSettings,
    cases: CaseSettings,
    cosmology: Cosmology,
    rng: np.random.Generator,
) -> Record:
    """For each rank, rows of pixels, iterations and the least CPU time, which no claim reads."""
    record: dict[str, Array | float] = {}
    for rank in _RANKS:
        rows = []
        for mock in _mocks(rank, settings, cases, cosmology, rng):
            form, seconds = mock.case.filter().form, []
            form.system(mock.data).operator(mock.data)  # This plans the transforms.
            for _ in range(settings.repeats):
                start = time.process_time()
                solution = form.solve(mock.data, linear_solver(cases.solver))
                seconds.append(time.process_time() - start)
            rows.append([mock.data.size, solution.convergence.iterations, min(seconds)])
        record[f"rank{rank}"] = np.array(rows)
        record |= _growth(rank, *np.transpose(rows)[:2])
    return record


def trial(
    *, scaling: ScalingSettings, cases: CaseSettings, cosmology: Cosmology, rng: np.random.Generator
) -> Runs:
    """Iterations are counted, because times depend on what else the machine is doing."""
    solver = linear_solver(cases.solver)
    systems = {
        rank: [
            x.case.filter().form.system(x.data)
            for x in _mocks(rank, scaling, cases, cosmology, rng)
        ]
        for rank in _RANKS
    }
    for run in (AS_PRINTED, _PLAIN):
        measures: dict[str, float] = {}
        for rank, series in systems.items():
            if run == _PLAIN:
                series = [replace(each, preconditioner=np.copy) for each in series]
            iterations = [solver.solve(each).convergence.iterations for each in series]
            measures |= _growth(rank, np.array([x.rhs.size for x in series]), np.array(iterations))
        yield run, measures


def _growth(rank: int, pixels: Array, iterations: Array) -> dict[str, float]:
    """The power of n as which the iterations grow, and the ends of the series."""
    return {
        f"slope{rank}": np.polyfit(np.log(pixels), np.log(iterations), 1)[0],
        f"first{rank}": iterations[0],
        f"last{rank}": iterations[-1],
        f"range{rank}": pixels[-1] / pixels[0],
    }


CLAIMS = [
    Claim(
        item="Sections 4.2, 5",
        claim="The cost of a reconstruction grows as n log n with the number of cells n, in one, "
        "two and three dimensions",
        paper_value="the FFTs alone determine it, so a larger grid needs no more iterations",
        rule="at a fixed cell size, the number of iterations goes as n to a power of 0 +- 0.15 in "
        "each dimension",
        holds=lambda m: all(abs(m[f"slope{rank}"]) < 0.15 for rank in _RANKS),
        measured="the number of iterations hardly grows, as n^{slope1:.2f}, n^{slope2:.2f} and "
        "n^{slope3:.2f} in one, two and three dimensions",
        note="In three dimensions it goes from {first3:.0f} to {last3:.0f} for {range3:.0f} times "
        "the cells. That an iteration costs n log n follows from its FFTs, and is not tested.",
        control=_PLAIN,
        exhibit="scaling",
        headline=True,
    )
]
