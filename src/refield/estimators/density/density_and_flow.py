"""The joint posterior of a lognormal density and its flow, from galaxies in redshift space."""

import os
from collections.abc import Sequence
from dataclasses import astuple, dataclass, field
from typing import Any

import numpy as np

from refield.estimators.density.lognormal import lognormal_map
from refield.estimators.density.sampling import DensityPosterior, sample_density
from refield.estimators.density.sight_lines import SightLines
from refield.operators.density.bias import Bias
from refield.operators.density.joint_posterior import JointTarget, Unknowns
from refield.operators.density.redshift_space import FlowModel, RedshiftSpace
from refield.operators.density.survey_window import (
    SurveyWindow,
    cell_of,
    places_in_cells,
)
from refield.sampling.driver import Checkpoint, State
from refield.spaces.arguments import checked, of_lengths
from refield.spaces.bands import Bands
from refield.spaces.grid import Grid
from refield.spaces.padding import Padding
from refield.spectra.evaluate import Spectrum
from refield.spectra.velocity import variance_beyond
from refield.support.arrays import Array, ArrayFunction
from refield.support.errors import InputError

_AXES = (-3, -2, -1)


@dataclass(frozen=True, kw_only=True)
class FlowPosterior(DensityPosterior):
    """The density in real space, its flow, and the galaxies' velocities."""

    #: The mean and standard deviation of the flow in km/s, with x, y, z along the first axis.
    flow: Array = field(repr=False)
    flow_std: Array = field(repr=False)
    #: The same for the velocity along the line of sight of each galaxy that was given. They are
    #: NaN for one that appears in no observed cell.
    velocities: Array = field(repr=False)
    velocity_errors: Array = field(repr=False)


@checked(grid=of_lengths, observer="Mpc/h", positions="Mpc/h")
def sample_density_and_flow(
    counts: Array,
    grid: Grid,
    spectrum: Spectrum,
    *,
    flow: FlowModel,
    observer: Sequence[float] | None = None,
    line_of_sight: str = "radial",
    positions: Array | None = None,
    completeness: Array | float = 1.0,
    radial: ArrayFunction | None = None,
    mean_count: float | None = None,
    bias: Bias = 1.0,
    bias_error: float = 0.0,
    clumping: float = 0.2,
    bands: Bands | None = None,
    pixel_window: bool = False,
    periodic: bool = True,
    samples: int = 100,
    burn_in: int = 40,
    chains: int = 2,
    keep: int = 0,
    checkpoint: Checkpoint | str | os.PathLike[str] | None = None,
    rng: np.random.Generator | None = None,
) -> FlowPosterior:
    """Sample a lognormal density in real space, given Poisson counts in redshift space.

    Galaxies move along the line of sight by the density's own flow, and by random motions
    that grow in its peaks. Each one's velocity is integrated out, so the counts' likelihood
    holds all that the velocities say about the density. Hamiltonian Monte Carlo follows its
    gradient.

    Parameters
    ----------
    counts : array (z, y, x)
        Galaxies in the cells of redshift space, in the frame of the CMB.
    grid : Grid
        The cells of a 3-D box, in Mpc/h.
    spectrum : function or table
        P(k) in (Mpc/h)^3 of the matter's delta, and not of its logarithm.
    flow : FlowModel
        The growth rate and the random motions.
    observer : sequence of float
        The observer's x, y, z in Mpc/h from the box's corner; by default the centre.
    line_of_sight : {"radial", "x", "y", "z"}
        Radial from the observer, or along an axis for a distant one.
    positions : array (galaxies, 3)
        The galaxies in redshift space, as rows x, y, z in Mpc/h from the box's corner.
        Without them they are placed at random in their cells, and no velocities are
        returned.
    completeness : float or array
        The share w of each cell's galaxies that the survey sees; 0 where it has no data.
    radial : function
        The part of the completeness that depends on the true distance, such as a flux
        limit's, as a function of it. The rest acts in redshift space.
    mean_count : float
        The mean number of galaxies in a cell of completeness 1. Without it, that is
        marginalised.
    bias : float, array or PowerLawBias
        The galaxies' bias.
    bias_error : float
        How well the bias is known, as a share of it. It is marginalised.
    clumping : float
        Real galaxies do not fill a cell evenly, so where they move to is in part chance.
        The rms share by which that changes the counts is marginalised, under a
        half-Gaussian prior of this width. With 0 the counts are Poisson.
    bands : Bands
        Sample the spectrum too, in these bands of k. The given one is then only the start, and
        the shape within each band.
    pixel_window : bool
        Take `spectrum` to be that of a continuous field, of which the cells hold averages.
        Use it for real galaxies: without it they are taken to fill each cell evenly.
    periodic : bool
        If false, a grid is padded so that opposite edges are independent.
    samples : int
        The draws that each chain keeps.
    burn_in : int
        The steps that each chain first discards.
    chains : int
        The number of independent chains.
    keep : int
        How many of the draws to store, evenly spaced.
    checkpoint : Checkpoint or path
        A file from which an interrupted run resumes, to the same result.
    rng : numpy.random.Generator
        The source of randomness; without it, every call differs.

    Returns
    -------
    FlowPosterior
        The `mean` and `std` of delta, and `log_mean` and `log_std` of ln(1 + delta), of
        shape (z, y, x); `flow` and `flow_std` in km/s, of shape (3, z, y, x); the galaxies'
        `velocities` and `velocity_errors` along the line of sight in km/s, which are NaN
        for one in no observed cell; the kept `samples`; the draws of other unknowns in
        `parameters`; the chains' `report`; and with `bands` the `spectrum`.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((8, 8, 8), size=160.0)
    >>> spectrum = rf.spectra.matern(amplitude=2e4, knee=0.08, index=-3)
    >>> delta = rf.mocks.lognormal_field(grid, spectrum, rng=rng)
    >>> counts = rf.mocks.poisson_counts(delta, grid, mean_count=8, rng=rng)
    >>> flow = rf.FlowModel(growth_rate=0.5)
    >>> posterior = rf.sample_density_and_flow(counts, grid, spectrum, flow=flow, rng=rng)
    >>> posterior.mean.shape, posterior.flow.shape
    ((8, 8, 8), (3, 8, 8, 8))
    """
    if not (isinstance(grid, Grid) and grid.ndim == 3):
        raise InputError(f"Redshift space needs a 3-D grid, not {grid}.")
    survey: dict[str, Any] = {"completeness": completeness, "mean_count": mean_count, "bias": bias}
    start = lognormal_map(
        counts, grid, spectrum, pixel_window=pixel_window, periodic=periodic, **survey
    )
    padding: Any = start.posterior.prior.padding
    observed, window = start.posterior.data.exposure > 0, SurveyWindow(observer=observer)
    sight: dict[str, Any] = {"observer": observer, "line_of_sight": line_of_sight}
    distortion, uniform = distortion_of(
        padding, spectrum, flow, observed, radial=radial, continuous=pixel_window, **sight
    )
    unknowns = Unknowns(bias_error, clumping, uniform, start.sampled_spectrum(bands))
    target = JointTarget(start.posterior, start.bias, unknowns, distortion)

    given = positions is not None
    if positions is None:
        counted = padding.crop(start.posterior.data.likelihood.counts)  # type: ignore[attr-defined]
        # The places are the same in every run, so that a checkpoint needs no seed to resume.
        positions = places_in_cells(counted, grid, np.random.default_rng(0))
    positions = np.asarray(positions, float)
    cells = cell_of(positions, grid)
    used = (cells >= 0) & padding.crop(observed).flat[cells]
    # In the middle of the outer grid, the box has room on all sides for galaxies to come from.
    margin = (np.array(padding.outer.shape) - grid.shape) // 2
    lines = SightLines(
        positions[used] + (margin * grid.pixel)[::-1],
        window.offsets(positions[used], grid),
        padding.outer,
        line_of_sight,
        periodic=periodic,
    )
    problem = [
        *start.signature,
        start.fitted_mean,
        positions,
        astuple(flow),
        window.offsets(np.zeros(3), grid),
    ]
    problem += [line_of_sight, float(bias_error), float(clumping)]
    if radial is not None:
        problem.append(np.asarray(radial(np.linspace(0, np.linalg.norm(grid.size), 101)[1:])))
    drawn, run = sample_density(
        target,
        start.white_modes,
        fitted_mean=start.mean_count if start.fitted_mean else None,
        samples=samples,
        chains=chains,
        burn_in=burn_in,
        keep=keep,
        finish=_Flow(target, distortion, flow, lines, margin, int(used.sum()), given),
        problem=problem,
        correction="peaks came out too high and voids too deep",
        checkpoint=checkpoint,
        rng=rng,
    )
    velocities = np.full((2, len(positions)), np.nan)
    velocities[:, used] = run.mean["speeds"], run.std["speeds"]
    velocities = velocities if given else velocities[:, :0]
    return FlowPosterior(
        **vars(drawn),
        flow=run.mean["flow"],
        flow_std=run.std["flow"],
        velocities=velocities[0],
        velocity_errors=velocities[1],
    )


def distortion_of(
    padding: Padding[Grid],
    spectrum: Spectrum,
    flow: FlowModel,
    observed: Array,
    *,
    observer: Sequence[float] | None,
    **options: Any,
) -> tuple[RedshiftSpace, Array | float]:
    """The map to redshift space, and the rms displacement by waves longer than a padded box."""
    origin = tuple(-SurveyWindow(observer=observer).offsets(np.zeros(3), padding.inner))
    distortion = RedshiftSpace(padding, flow, observed, observer=origin, **options)
    if padding.outer.shape == padding.inner.shape or not callable(spectrum):
        return distortion, 0.0
    return distortion, flow.growth_rate * np.sqrt(variance_beyond(padding.outer, spectrum))


@dataclass(frozen=True)
class _Flow:
    """Draws the galaxies' shifts along their lines of sight, and gives the flow."""

    target: JointTarget
    distortion: RedshiftSpace
    flow: FlowModel
    lines: SightLines
    #: The cells by which `lines` has the box moved into the middle of the outer grid.
    margin: Array
    galaxies: int
    #: Whether the galaxies' positions are real. If not, nobody wants their velocities.
    placed: bool

    def start(self) -> State:
        return {"shifts": np.zeros(self.galaxies)}

    def draw(
        self, state: State, s: Array, offset: Array | float, rng: np.random.Generator
    ) -> dict[str, Array]:
        target, distortion, hubble = self.target, self.distortion, self.flow.expansion_rate
        padding: Any = target.prior.padding
        nuisance = target.unpack(state["x"])[1]
        uniform = target.uniform(nuisance)
        if self.placed:
            fields = (
                distortion.rate(target.galaxies(s, nuisance)[0]),
                distortion.displacement(s, uniform),
                self.flow.scatter(np.expm1(s)) / hubble,
            )
            rate, moves, widths = (np.roll(x.astype(float), self.margin, _AXES) for x in fields)
            state["shifts"] = self.lines.move(state["shifts"], rate, moves, widths, rng, rounds=3)
        flow = hubble * padding.crop(distortion.displacement(s + offset, uniform))
        return {"speeds": hubble * state["shifts"], "flow": flow}
