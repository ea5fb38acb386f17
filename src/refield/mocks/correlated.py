"""Correlated Gaussian and lognormal fields of any spins."""

from collections.abc import Mapping

import numpy as np

from refield.spaces.arguments import checked
from refield.spaces.correlation import correlator
from refield.spaces.fields import (
    Fields,
    Mixing,
    matrix_diagonal,
    matrix_root,
    without_negative_power,
)
from refield.spaces.space import Space
from refield.spectra.matrix import NamedSpectra, SpectrumMatrix
from refield.support.arrays import Array
from refield.support.errors import InputError, suggest


@checked()
def correlated_fields(
    space: Space,
    fields: Mapping[str, int],
    spectra: NamedSpectra,
    *,
    shifts: Mapping[str, float] | None = None,
    rng: np.random.Generator | None = None,
) -> dict[str, Array]:
    """Draw correlated Gaussian or lognormal fields with given auto and cross spectra.

    Parameters
    ----------
    space : Grid or Sphere
        The pixels, which sample the fields.
    fields : dict
        The spin of each field, by its name: ``{"T": 0, "P": 2}`` for the CMB.
    spectra : dict
        Each P(k) or C_l, by the names of its two components, such as ``"TE"`` or
        ``("galaxies", "shear_E")``. One name is enough for an auto spectrum. A cross
        spectrum that is left out is 0.
    shifts : dict
        The shift of each field that is to be lognormal, by its name. The field stays above
        minus its shift, which is 1 for a density contrast. Of a spin-2 field, E is
        lognormal, as the convergence is.
    rng : numpy.random.Generator
        The source of randomness; without it, every call differs.

    Returns
    -------
    dict of arrays
        The map of each field, by its name. A spin-2 field has a first axis of length 2.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> grid = rf.Grid((16, 16), size=50.0)
    >>> auto = rf.spectra.matern(amplitude=100.0, knee=0.2, index=-3)
    >>> spectra = {"a": auto, "b": auto, ("a", "b"): lambda k: 0.7 * auto(k)}
    >>> fields = rf.mocks.correlated_fields(grid, {"a": 0, "b": 0}, spectra, rng=rng)
    >>> rf.validation.correlation(fields["a"], fields["b"]) > 0.2
    True
    """
    matrix, scalar = SpectrumMatrix(fields, spectra), space.with_spin(0)
    power, depths = gaussian_power(matrix, scalar, shifts or {})
    modes = lognormal_modes(scalar, power, depths, np.random.default_rng(rng))
    parts = zip(fields, Fields(space, list(fields.values())).parts, strict=True)
    return {name: own.to_field(modes[at].reshape(own.mode_shape)) for name, (own, at) in parts}


def lognormal_modes(space: Space, power: Array, depths: Array, rng: np.random.Generator) -> Array:
    """The modes of a scalar for each component, from what `gaussian_power` returns."""
    scalars = Fields(space, [0] * depths.size)
    modes = Mixing(scalars, matrix_root(power / space.pixel_volume)).mix(scalars.white_modes(rng))
    for n in np.flatnonzero(np.isfinite(depths)):
        gaussian = space.to_field(modes[n])
        modes[n] = space.analyse(exponentiated(gaussian, space, power[n, n], depths[n]))
    return modes


def exponentiated(gaussian: Array, space: Space, power: Array, depth: float) -> Array:
    """The lognormal field of mean 0 and this depth, from a Gaussian one of this power."""
    variance = space.pixel_variance(space.expand(power) / space.pixel_volume)
    return depth * np.expm1(gaussian / depth - variance / (2 * depth**2))


def gaussian_power(
    matrix: SpectrumMatrix, space: Space, shifts: Mapping[str, float]
) -> tuple[Array, Array]:
    """The power of the Gaussian fields g for which a (exp(g / a - var / 2) - 1) has these spectra.

    It comes with the depth a of each component, which is infinite for one that stays Gaussian.
    """
    power, depths = matrix.on(space), np.full(len(matrix.names), np.inf)
    for name, shift in shifts.items():
        if name not in matrix.fields or not shift > 0:
            known = suggest(name, matrix.fields)
            raise InputError(f"A shift needs a field and a depth above 0. {known}")
        depths[matrix.first[name]] = shift
    return (power_of_logarithms(power, depths, space) if shifts else power), depths


def power_of_logarithms(power: Array, depths: Array, space: Space) -> Array:
    """`gaussian_power`, from a matrix for each condensed mode and the depth of each component."""
    folding, gaussian = correlator(space), power.copy()
    lognormal = np.flatnonzero(np.isfinite(depths))
    for f, g in ((f, g) for f in lognormal for g in lognormal if f <= g):
        both = depths[f] * depths[g]
        correlation = folding.to_correlation(folding.fold(space.expand(power[f, g]))) / both
        if correlation.min() <= -1:
            raise InputError("No lognormal fields have these spectra. Give them larger shifts.")
        found = folding.unfold(folding.to_power(both * np.log1p(correlation)))
        gaussian[f, g] = gaussian[g, f] = space.condense(found)
    return without_negative_power(gaussian, np.sqrt(matrix_diagonal(power)))
