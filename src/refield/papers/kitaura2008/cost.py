"""How the cost of a Wiener filter grows with the number of pixels."""

import time
from collections.abc import Iterator

import numpy as np

from refield.io.records import Record
from refield.mocks.fields import gaussian_field
from refield.papers.claims import AS_PRINTED, Claim, Runs
from refield.papers.kitaura2008.cases import Case, Mock, radius, scaled_power, structured_noise
from refield.papers.kitaura2008.settings import CaseSettings, ScalingSettings
from refield.solvers.by_name import linear_solver
from refield.solvers.linear import LinearSystem
from refield.spaces.grid import Grid
from refield.spectra.cosmology import Cosmology

_RANKS = (1, 2, 3)
_FEWEST_PIXELS = 512
_DENSE_PIXELS = (64, 512)
_DENSE = "dense matrices in place of FFTs"


def _mocks(
    rank: int,
    pixels: tuple[int, int],
    pixel: float,
    cases: CaseSettings,
    cosmology: Cosmology,
    rng: np.random.Generator,
) -> Iterator[Mock]:
    """The case of Fig. 4 on ever larger grids of one pixel size, within a range of `pixels`."""
    sides = [2**power for power in range(1, 31)]
    sides = {1: sides[1::2], 2: sides, 3: sorted(sides + [3 * side for side in sides])}[rank]
    for side in (n for n in sides if pixels[0] <= n**rank <= pixels[1]):
        grid = Grid((side,) * rank, pixel=pixel)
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
    """For each rank, rows of pixels, iterations and the least CPU time. No claim reads them."""
    record, pixels = {}, (_FEWEST_PIXELS, settings.most_pixels)
    for rank in _RANKS:
        rows = []
        for mock in _mocks(rank, pixels, settings.pixel, cases, cosmology, rng):
            form, seconds = mock.case.filter().form, []
            form.system(mock.data).operator(mock.data)  # This plans the transforms.
            for _ in range(settings.repeats):
                start = time.process_time()
                solution = form.solve(mock.data, linear_solver(cases.solver))
                seconds.append(time.process_time() - start)
            rows.append([mock.data.size, solution.convergence.iterations, min(seconds)])
        record[f"rank{rank}"] = np.array(rows)
    return record


def trial(
    *, scaling: ScalingSettings, cases: CaseSettings, cosmology: Cosmology, rng: np.random.Generator
) -> Runs:
    """Operations are counted, because times depend on what else the machine is doing."""
    solver = linear_solver(cases.solver)

    def cost(mock: Mock, dense: bool) -> float:
        system, n = mock.case.filter().form.system(mock.data), mock.data.size
        each = n * np.log2(n)
        if dense:
            units = np.eye(n).reshape(n, *mock.data.shape)
            a, m = (
                np.array([f(x).ravel() for x in units])
                for f in (system.operator, system.preconditioner)
            )
            system, each = LinearSystem(a.dot, mock.data.ravel(), m.dot), a.size
        return each * sum(solver.solve(system).convergence.counts.values())

    def slopes(pixels: tuple[int, int], dense: bool = False) -> dict[str, float]:
        measures = {}
        for rank in _RANKS:
            mocks = _mocks(rank, pixels, scaling.pixel, cases, cosmology, rng)
            n, costs = np.transpose([(mock.data.size, cost(mock, dense)) for mock in mocks])
            measures[f"slope{rank}"] = np.polyfit(np.log(n * np.log2(n)), np.log(costs), 1)[0]
        return measures

    yield AS_PRINTED, slopes((_FEWEST_PIXELS, scaling.most_pixels))
    yield _DENSE, slopes(_DENSE_PIXELS, dense=True)


CLAIMS = [
    Claim(
        item="Sections 4.2, 5",
        claim="The cost of a reconstruction grows as n log n in one, two and three dimensions",
        paper_value="slope 1",
        rule="with n log n for each FFT-based application of A or the preconditioner, the count "
        "of operations in a solve goes as (n log n)^(1 +- 0.15)",
        holds=lambda m: all(abs(m[f"slope{rank}"] - 1) < 0.15 for rank in _RANKS),
        measured="slopes {slope1:.2f}, {slope2:.2f} and {slope3:.2f}",
        control=_DENSE,
        exhibit="scaling",
        headline=True,
    )
]
