"""Gibbs sampling of a Gaussian field together with its power in bands."""

import math
import os
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from refield.estimators.bandpowers.gibbs_moves import SpectrumMoves
from refield.estimators.bandpowers.layout import with_guards
from refield.estimators.bandpowers.workspace import model_options
from refield.model.data_model import DataModel
from refield.operators.noise import Noise, PixelNoise
from refield.operators.pixels import observed_pixels
from refield.operators.responses import Beam
from refield.sampling.band_samples import BandSamples
from refield.sampling.diagnostics import (
    warn_if_unmixed,
)
from refield.sampling.driver import Checkpoint, run_chains
from refield.solvers.by_name import linear_solver
from refield.solvers.linear import LinearSolver
from refield.spaces.arguments import checked, on_space
from refield.spaces.bands import Bands
from refield.spaces.fields import diagonal_on
from refield.spaces.space import Space, check_shape
from refield.spectra.evaluate import Spectra, mode_power
from refield.spectra.shear import with_b_modes
from refield.support.arrays import Array, divide_or_zero
from refield.support.errors import InputError, suggest, warn

#: The prior on an amplitude A is A to minus this power.
_PRIOR_INDEX = {"flat": 0, "jeffreys": 1}
# A limit matters once this share of the samples lies within a factor of 10 of it.
_CROWDED = 0.05
# The share of a mode's power that must be left once its aliased power is added.
_LEAST_KEPT = 0.3


@dataclass(frozen=True)
class SpectrumChain(BandSamples):
    """Samples of the band amplitudes, and the field averaged over them.

    Values for each band have the shape (bands,), or (2, bands) for E and B. They are NaN where
    the fiducial spectrum has no power.
    """

    #: The posterior mean and standard deviation of the field, with the spectrum marginalised.
    mean: Array = field(repr=False)
    std: Array = field(repr=False)
    #: The posterior mean of |d - R s|^2 over the noise, for each pixel: 1 if the model is right.
    reduced_chi2: float
    #: The space whose modes were sampled.
    space: Space | None = field(default=None, repr=False)
    #: What the pixels were taken to hold of the sky.
    pixel_sky: str | None = field(default=None, repr=False)

    @property
    def mode(self) -> Array:
        """The most probable amplitude, by Pearson's rule: 3 medians less 2 means.

        Under a flat prior it is unbiased, while the mean of n modes is high by 4 / n.
        """
        return np.maximum(3 * self.quantile(0.5) - 2 * self.amplitude, 0)


@checked(beam=on_space)
def sample_spectrum(
    data: Array,
    space: Space,
    spectrum: Spectra,
    bands: Bands,
    *,
    noise: Noise | Array | float,
    mask: Array | None = None,
    beam: Beam | None = None,
    response: Any = None,
    periodic: bool = True,
    pixel_window: bool = False,
    prior: Literal["flat", "jeffreys"] = "flat",
    limits: tuple[float, float] = (1e-4, 1e4),
    guards: bool = False,
    b_modes: bool = False,
    samples: int = 500,
    burn_in: int = 50,
    chains: int = 2,
    rescale: bool = True,
    checkpoint: Checkpoint | str | os.PathLike[str] | None = None,
    solver: str | LinearSolver | None = None,
    tolerance: float | None = None,
    rng: np.random.Generator | None = None,
) -> SpectrumChain:
    """Sample the joint posterior of a field and its band powers by Gibbs sampling.

    The spectrum is A_b times the fiducial one in band b. Each step draws the field s from
    the Wiener posterior, and each A_b from the inverse gamma distribution P(A_b) A_b^(-n/2)
    exp(-s_b' s_b / 2 A_b) (Kitaura and Ensslin 2008, eqs. 45-51). It costs one solve. A
    warning says if the chains have not mixed or press against `limits`.

    Parameters
    ----------
    data : array
        The map, of the space's shape, or whatever `response` produces. NaN and UNSEEN
        pixels are masked.
    space : Grid, Sphere or PlateCarree
        The pixels of the field.
    spectrum : function or table
        The fiducial P(k) or C_l. Modes outside the bands keep it.
    bands : Bands
        The bands of k or l.
    noise : float, array or Noise
        The standard deviation of each pixel, above 0, in the unit of the data.
    mask : array
        1 where there is data, of the shape of the pixels. Nothing under the mask has any
        effect.
    beam : float or function
        The FWHM of a Gaussian, in the grid's unit or in radians; or a function of k or l.
    response : Operator, matrix or LinearOperator
        What acts on the map after the beam.
    periodic : bool
        If false, a grid is padded so that opposite edges are independent.
    pixel_window : bool
        If true, pixels are averages of the sky and not samples of it. The field that is
        returned is the sky itself, up to lmax.
    prior : {"flat", "jeffreys"}
        P(A) is constant, or 1 / A.
    limits : pair of float
        The range of A. With noise, the posterior under 1 / A has no finite integral without
        a lower limit.
    guards : bool
        Sample the power outside the bands too, so that an error in it cannot leak in. Guard
        bands that the data do not see inflate `std`.
    b_modes : bool
        With spin 2, sample B even if it has no spectrum, in units of E's.
    samples : int
        The number of draws that each chain keeps.
    burn_in : int
        The number of steps that each chain discards at its start.
    chains : int
        The number of independent chains.
    rescale : bool
        Add a move that changes each A_b and s_b together. Without it, the steps needed
        grow as the square of a band's noise over its signal.
    checkpoint : Checkpoint or path
        A file from which an interrupted run resumes, to the same result.
    solver : str or solver
        A solver or its name; conjugate gradients by default.
    tolerance : float
        The relative error that the solver may leave in the map; 1e-4 by default.
    rng : numpy.random.Generator
        The source of randomness; without it, every call differs.

    Returns
    -------
    SpectrumChain
        `amplitudes`, the samples, of shape (chains, samples, bands); their mean
        `amplitude`, `mode`, `amplitude_error` and `quantile(p)`; `power` and `power_error`;
        the field's `mean` and `std`; and the diagnostics `r_hat`, `effective_samples` and
        `mixed`.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((32, 32), size=100.0)
    >>> spectrum = rf.spectra.matern(amplitude=100.0, knee=0.2, index=-3)
    >>> truth = rf.mocks.gaussian_field(grid, spectrum, rng=rng)
    >>> data = truth + rng.normal(0, 0.3, grid.shape)
    >>> bands = rf.Bands([0.1, 0.5, 1.0])
    >>> chain = rf.sample_spectrum(
    ...     data, grid, spectrum, bands, noise=0.3, samples=200, rng=rng
    ... )
    >>> chain.amplitudes.shape
    (2, 200, 2)
    """
    if prior not in _PRIOR_INDEX:
        raise InputError(f"Unknown prior '{prior}'. {suggest(prior, _PRIOR_INDEX)}")
    if not 0 < limits[0] < limits[1] < math.inf:
        raise InputError(f"The limits must be positive, finite and rising, not {limits}.")
    if response is None:
        check_shape(data, space.shape, "data")
    channel: dict[str, Any] = {"noise": noise, "mask": observed_pixels(data, mask), "beam": beam}
    channel["response"], aliased = response, None
    fiducial = with_b_modes(spectrum) if b_modes and space.spin else spectrum
    if pixel_window or not space.is_even:
        options = model_options(space, bands, periodic)
        options["pixel_window"] = pixel_window
        aliased = _AliasedSky(DataModel.of_one(space, spectrum, **options, **channel), fiducial)
        data_model, data = aliased.sampled, aliased.embed(data)
    else:
        data_model = DataModel.of_one(space, fiducial, periodic=periodic, **channel)
    # Each mode of E and B belongs to its own band, so the spectra are taken as they stand.
    model = data_model.model(data_model.sky.power)
    if not model.has_precision:
        raise InputError(
            "Sampling needs N^-1, which noise-free pixels and masked coloured noise do not have."
        )
    data = np.where(model.observed, np.ma.getdata(data), 0.0)
    chosen = linear_solver(solver, tolerance=tolerance)
    sampled = with_guards(bands, float(model.space.wavenumbers.max())) if guards else bands
    moves = SpectrumMoves(model, data, sampled, chosen, _PRIOR_INDEX[prior], limits, rescale)
    wanted = np.searchsorted(sampled.edges, bands.low)
    reference = moves.fiducial[..., wanted]
    for band in np.flatnonzero(np.isnan(np.atleast_2d(reference)).all(axis=0)):
        raise InputError(
            f"No mode with fiducial power lies between {bands.low[band]:g} and "
            f"{bands.high[band]:g}. Move or widen that band."
        )
    # One image of the model stands for the spectrum, beam, response, mask and noise together.
    ripple = model.space.white_modes(np.random.default_rng(0))
    image = model.weigh(model.predict(ripple))
    problem = [data, image, moves.fiducial, sampled.edges, prior, limits, rescale, chosen.tolerance]
    run = run_chains(
        moves,
        problem=problem,
        samples=samples,
        burn_in=burn_in,
        chains=chains,
        checkpoint=checkpoint,
        rng=rng,
    )

    amplitudes = np.full((chains, samples, *moves.fiducial.shape), np.nan)
    amplitudes[..., moves.fiducial > 0] = run.trace[..., :-1]
    amplitudes = amplitudes[..., wanted]
    draws = amplitudes[..., reference > 0]
    chi2 = float(run.trace[..., -1].mean() / model.observed.sum())
    _warn_at_limits(draws, limits, lower=prior == "jeffreys")
    warn_if_unmixed(draws, "band amplitudes")
    k = np.broadcast_to(bands.average(model.space, model.space.wavenumbers), reference.shape)
    mean, std = run.mean["field"], run.std["field"]
    if aliased:
        amplitudes, reference = aliased.own_amplitudes(amplitudes, bands)
        mean, std = map(aliased.crop, (mean, std))
    pixel_sky = aliased.name if aliased else data_model.sky.name
    return SpectrumChain(bands, k, amplitudes, reference, mean, std, chi2, model.space, pixel_sky)


class _AliasedSky:
    """The sampler needs white noise, so the rest of the aliased power is counted as signal.

    That rest is negative on large scales. A band whose own power it would cancel is lost.
    """

    def __init__(self, data_model: DataModel, spectrum: Spectra) -> None:
        space, padding, rest = data_model.fields, data_model.padding, data_model.unresolved()
        self._data_model, self.space = data_model, space
        self.crop, self.name = padding.crop, data_model.sky.name
        if not isinstance(noise := data_model.noise, PixelNoise):
            raise InputError("With these pixels, the sampler needs noise as a standard deviation.")
        added = (rest.white.diagonal() * rest.structure.T**2).T
        white = (noise.variance * data_model.observed + added).reshape(noise.variance.shape)
        gain = space.expand(data_model.gain[0, 0])
        self._given, extra = mode_power(space, spectrum), np.zeros(())
        if rest.power is not None:
            extra = diagonal_on(space, rest.power)
        total = self._given + divide_or_zero(extra, gain**2) * (self._given > 0)
        self._lost = total < _LEAST_KEPT * self._given
        self.spectrum = np.where(self._lost, self._given, total)
        self._noise_power = divide_or_zero(np.median(white) * space.pixel_volume, gain**2)
        #: The data model that the sampler takes, on the padded pixels.
        self.sampled = DataModel.of_one(
            space,
            self.spectrum,
            noise=padding.embed(np.sqrt(white)),
            mask=padding.embed(data_model.observed),
            beam=gain,
            response=data_model.model().response,  # `gain` already holds any first blurs.
        )

    def embed(self, data: Array) -> Array:
        """From the map's pixels to those of `space`."""
        return self._data_model.padding.embed(self._data_model.checked(data))

    def own_amplitudes(self, amplitudes: Array, bands: Bands) -> tuple[Array, Array]:
        """The amplitudes without the aliased power, and the mean power to which they refer."""
        space, given = self.space, self._given
        weight = divide_or_zero(self.spectrum, (self.spectrum + self._noise_power) ** 2)
        with np.errstate(invalid="ignore"):
            lever = bands.average(space, weight * self.spectrum) / bands.average(
                space, weight * given
            )
        lost = bands.total(space, self._lost * space.mode_counts) > 0
        if lost.any():
            warn(
                f"In {lost.sum()} bands the aliased sky is too strong for the sampler "
                "to take out, and they are left as NaN. The default method measures them."
            )
        reference = np.where(lost | np.isnan(lever), np.nan, bands.average(space, given))
        return 1 + (amplitudes - 1) * np.where(lost, np.nan, lever), reference


def _warn_at_limits(draws: Array, limits: tuple[float, float], *, lower: bool) -> None:
    def crowded(near: Array) -> int:
        return int(np.sum(near.mean(axis=(0, 1)) > _CROWDED))

    if count := crowded(draws > limits[1] / 10):
        warn(
            f"In {count} bands the amplitude nears its upper limit of {limits[1]:g}, on which the "
            "result then depends. Check the units, or merge bands that the data hardly constrain."
        )
    if lower and (count := crowded(draws < limits[0] * 10)):
        warn(
            f"In {count} bands no power is detected, so that under Jeffreys' prior the result "
            f"depends on the lower limit of {limits[0]:g}. The flat prior gives an upper bound."
        )
