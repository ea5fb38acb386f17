"""Gibbs sampling of a density together with its galaxies' peculiar velocities."""

import os
from collections.abc import Sequence
from dataclasses import astuple, dataclass, field
from typing import Any

import numpy as np

from refield.estimators.density.counts import density_padding, observe_counts
from refield.estimators.density.sight_lines import SightLines
from refield.estimators.wiener.filter import WienerFilter
from refield.operators.density.redshift_space import FlowModel
from refield.operators.density.survey_window import SurveyWindow, cell_of, count_in_cells
from refield.sampling.diagnostics import effective_sample_size, r_hat, warn_if_unmixed
from refield.sampling.driver import Checkpoint, Draw, State, run_chains
from refield.solvers.by_name import linear_solver_or
from refield.solvers.linear import LinearSolver
from refield.spaces.arguments import checked, of_lengths
from refield.spaces.grid import Grid
from refield.spaces.padding import Padding
from refield.spectra.cells import cell_power
from refield.spectra.cosmology import HUBBLE
from refield.spectra.evaluate import Spectrum
from refield.support.arrays import Array, divide_or_zero, dot, is_positive_number
from refield.support.errors import InputError
from refield.support.objects import PublicObject

# A sample scatters by its posterior width, so a finer solve than this would be wasted.
_TOLERANCE = 1e-3
# A Gaussian density can be negative where there are galaxies; they must be able to stay.
_EMPTIEST = 0.05


@dataclass(frozen=True)
class RealSpaceChain(PublicObject):
    """The density in real space, and where the galaxies are in it."""

    #: The mean and standard deviation of the density contrast over the samples.
    mean: Array = field(repr=False)
    std: Array = field(repr=False)
    #: The same for each galaxy's velocity along the line of sight, in km/s. They are NaN for a
    #: galaxy that appears outside the box, or where the completeness is 0.
    velocities: Array = field(repr=False)
    velocity_errors: Array = field(repr=False)
    #: The galaxies' positions in the last sample of each chain, of shape (chains, galaxies, axes).
    positions: Array = field(repr=False)
    mean_count: float
    #: For each chain and sample: the variance of the density, the rms velocity, and the misfit
    #: chi^2 for each observed cell.
    trace: Array = field(repr=False)
    #: The flow of the mean density in km/s, with x, y, z along the first axis.
    flow: Array = field(repr=False)

    @property
    def r_hat(self) -> Array:
        """Near 1 for each column of `trace` in which the chains have mixed."""
        return r_hat(self.trace)

    @property
    def effective_samples(self) -> Array:
        """How many independent samples the chains are worth, for each column of `trace`."""
        return effective_sample_size(self.trace)


@checked(positions="Mpc/h", grid=of_lengths, observer="Mpc/h")
def sample_real_space(
    positions: Array,
    grid: Grid,
    spectrum: Spectrum,
    *,
    flow: FlowModel,
    observer: Sequence[float] | None = None,
    line_of_sight: str = "radial",
    completeness: Array | float = 1.0,
    mean_count: float | None = None,
    bias: float = 1.0,
    pixel_window: bool = False,
    periodic: bool = True,
    samples: int = 100,
    burn_in: int = 50,
    chains: int = 2,
    checkpoint: Checkpoint | str | os.PathLike[str] | None = None,
    solver: str | LinearSolver | None = None,
    tolerance: float | None = None,
    rng: np.random.Generator | None = None,
) -> RealSpaceChain:
    """Move galaxies from redshift space to real space (Kitaura and Ensslin 2008, eqs. 52-57).

    Each step draws the density from the Wiener posterior of the galaxies' present
    positions, and then each galaxy's velocity u from

        P(u) ~ w(r) (1 + b delta(r)) r^2 N(u; v(r), sigma(r)^2),  with r = (cz - u) / H,

    where v is the density's linear flow along the line of sight. The first step ignores
    what the velocities say about the density, so the chain only approximates a joint
    posterior. `sample_density_and_flow` samples one.

    Parameters
    ----------
    positions : array (galaxies, axes)
        The galaxies in redshift space, as rows x, y, z in Mpc/h from the box's corner.
    grid : Grid
        The cells of the box, in Mpc/h.
    spectrum : function or table
        P(k) in (Mpc/h)^3 of the matter's delta, and not of its logarithm.
    flow : FlowModel
        The growth rate and the random motions.
    observer : sequence of float
        The observer's x, y, z in Mpc/h from the box's corner; by default the centre. The
        observer is at rest.
    line_of_sight : str
        ``radial``, or ``x``, ``y`` or ``z`` for a distant observer.
    completeness : float or array
        The share w of each cell's galaxies that the survey sees; 0 where it has no data.
    mean_count : float
        The mean number n of galaxies in a cell of completeness 1; by default sum N / sum w.
    bias : float
        The linear bias, which must exceed the growth rate.
    pixel_window : bool
        Take `spectrum` to be that of a continuous field, of which the cells hold averages.
    periodic : bool
        If false, a grid is padded so that opposite edges are independent.
    samples : int
        The draws that each chain keeps.
    burn_in : int
        The steps that each chain first discards.
    chains : int
        The number of independent chains.
    checkpoint : Checkpoint or path
        A file from which an interrupted run resumes, to the same result.
    solver : str or solver
        A solver or its name; conjugate gradients by default.
    tolerance : float
        The relative error that each Wiener filter may leave; 1e-3 by default.
    rng : numpy.random.Generator
        The source of randomness; without it, every call differs.

    Returns
    -------
    RealSpaceChain
        The `mean` and `std` of delta; its `flow` in km/s, of shape (3, z, y, x); each
        galaxy's `velocities` and `velocity_errors` in km/s; their last `positions`; and the
        diagnostics `r_hat` and `effective_samples`.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((8, 8, 8), size=160.0)
    >>> spectrum = rf.spectra.matern(amplitude=2e4, knee=0.08, index=-3)
    >>> delta = rf.mocks.lognormal_field(grid, spectrum, rng=rng)
    >>> galaxies = rf.mocks.galaxy_catalogue(delta, grid, mean_count=8, rng=rng).positions
    >>> flow = rf.FlowModel(growth_rate=0.5)
    >>> rf.sample_real_space(galaxies, grid, spectrum, flow=flow, rng=rng).mean.shape
    (8, 8, 8)
    """
    if not (is_positive_number(bias) and flow.growth_rate < bias):
        raise InputError(
            f"The bias must be a number above the growth rate {flow.growth_rate:g}, not {bias}: "
            "otherwise each correction overshoots the last, and the chain diverges."
        )
    positions = np.asarray(positions, float)
    cells = cell_of(positions, grid)
    observed = observe_counts(
        count_in_cells(positions, grid), grid.shape, completeness=completeness
    )
    mean_count = observed.mean_count(mean_count)
    expected = mean_count * observed.completeness
    used = (cells >= 0) & (expected.flat[cells] > 0)
    if not used.any():
        raise InputError("No galaxy lies in an observed cell. Check the box and the units.")
    offsets = SurveyWindow(observer=observer).offsets(positions[used], grid)
    lines = SightLines(positions[used], offsets, grid, line_of_sight, periodic=periodic)

    padding = density_padding(grid, spectrum, periodic)
    outer, exposure = padding.outer, padding.embed(expected)
    wiener = WienerFilter(
        outer,
        cell_power(outer, spectrum) if pixel_window else spectrum,
        noise=divide_or_zero(1 / bias, np.sqrt(exposure)),
        mask=exposure > 0,
        solver=linear_solver_or(_TOLERANCE, solver, tolerance),
    )
    model, hubble = wiener.model, flow.expansion_rate
    moves = _Moves(wiener, padding, lines, flow, expected, bias, int(used.sum()))
    motions = astuple(flow)[: 4 if hubble == HUBBLE else None]  # As in checkpoints of format 1.
    problem = [positions, offsets, expected, model.gain, grid, motions, line_of_sight]
    run = run_chains(
        moves,
        problem=[*problem, float(bias), periodic, wiener.solver.tolerance],
        samples=samples,
        burn_in=burn_in,
        chains=chains,
        checkpoint=checkpoint,
        rng=rng,
    )
    warn_if_unmixed(run.trace, "density's variance, rms velocity and misfit")
    speeds = np.full((2, len(positions)), np.nan)
    speeds[:, used] = run.mean["speeds"], run.std["speeds"]
    moved = np.repeat(positions[None], chains, axis=0)
    moved[:, used] = [lines.positions(state["x"]) for state in run.states]
    # The filter is linear, so the mean counts give the mean density without the draws' own noise.
    solution = wiener.form.solve(run.mean["data"], wiener.solver)
    padded = model.field(solution.white_modes)
    mean, velocity = padding.crop(padded), padding.crop(flow.velocity(padded, outer))
    std = run.std["delta"]
    return RealSpaceChain(mean, std, speeds[0], speeds[1], moved, mean_count, run.trace, velocity)


@dataclass(frozen=True)
class _Moves:
    """The chain on each galaxy's shift along its line of sight."""

    wiener: WienerFilter
    padding: Padding[Any]
    lines: SightLines
    flow: FlowModel
    #: The mean count in each cell, where delta is 0.
    expected: Array
    bias: float
    galaxies: int

    def start(self, rng: np.random.Generator) -> State:
        return {"x": np.zeros(self.galaxies)}

    def step(self, state: State, number: int, rng: np.random.Generator) -> Draw:
        padding, flow, model = self.padding, self.flow, self.wiener.model
        exposure, hubble = padding.embed(self.expected), flow.expansion_rate
        counts = padding.embed(count_in_cells(self.lines.positions(state["x"]), padding.inner))
        data = divide_or_zero(counts - exposure, self.bias * exposure)
        x = model.prior.draw(rng)
        surprise = data - model.predict(x) - model.draw_noise(rng)
        padded = model.field(x + self.wiener.form.solve(surprise, self.wiener.solver).white_modes)
        delta, velocity = padding.crop(padded), padding.crop(flow.velocity(padded, padding.outer))
        rate = self.expected * np.maximum(1 + self.bias * delta, _EMPTIEST)
        moves, widths = velocity / hubble, flow.scatter(delta) / hubble
        state["x"] = self.lines.move(state["x"], rate, moves, widths, rng)

        misfit = data - model.observed * padded
        chi2 = dot(misfit, model.weigh(misfit)) / model.observed.sum()
        speeds = hubble * state["x"]
        trace = np.array([delta.var(), np.sqrt(np.mean(speeds**2)), chi2])
        return Draw(trace, {"data": data, "delta": delta, "speeds": speeds})
