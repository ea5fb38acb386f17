"""From a spectrum in any accepted form to the power of each mode of a space."""

import numpy as np

from refield.spaces.arguments import checked
from refield.spaces.space import Space
from refield.spaces.sphere import SphericalSpace
from refield.spectra.tabulated import TabulatedSpectrum
from refield.support.arrays import Array, ArrayFunction
from refield.support.errors import InputError, warn

#: A function of k or l, a constant, a value for each mode, or on the sphere an array of C_l.
Spectrum = ArrayFunction | Array | float
#: With spin 2: a pair for E and B, or one spectrum for E alone.
Spectra = Spectrum | tuple[Spectrum, Spectrum]

# Running off a table is worth a warning once this share of the variance is extrapolated.
_EXTRAPOLATED_SHARE = 0.01


@checked()
def mode_power(space: Space, spectrum: Spectra) -> Array:
    """P(k) or C_l for each stored mode of `space`.

    On a grid, the k = 0 mode of a table without that row, or of a function that is not
    finite there, has the power of the lowest mode above it. On the sphere such a monopole
    has none, and neither has a dipole below a table's first row.

    Parameters
    ----------
    space : Grid, Sphere or PlateCarree
        The pixels of the field.
    spectrum : function or table
        P(k) or C_l: a function of k or l, a constant, a value for each mode, or on the
        sphere an array of C_l from l = 0. With spin 2, give a pair for E and B, or one
        spectrum for E alone.

    Returns
    -------
    array
        The power, of the shape of the space's modes.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rf.spectra.mode_power(rf.Grid(4, size=2 * np.pi), lambda k: 1 + k)
    array([1., 2., 3.])
    """
    if isinstance(spectrum, tuple):
        if not space.spin or len(spectrum) != 2:
            raise InputError("A tuple of spectra must be a pair (E, B), on a space of spin 2.")
        return np.stack([component_power(space, part) for part in spectrum])
    if not space.spin:
        return component_power(space, spectrum)
    if isinstance(spectrum, np.ndarray) and spectrum.shape == space.mode_shape:
        return mode_power(space, (spectrum[0], spectrum[1]))
    return mode_power(space, (spectrum, 0.0))


def mode_values(space: Space, values: Spectrum, what: str) -> Array:
    """A function of wavenumber, or an array, as a value for each stored mode of one component."""
    shape = space.mode_counts.shape
    if callable(values):
        with np.errstate(divide="ignore", invalid="ignore"):
            return space.isotropic(values)
    array = np.asarray(values, float)
    if array.shape in (shape, ()):
        return np.array(np.broadcast_to(array, shape))
    if isinstance(space, SphericalSpace) and array.ndim == 1:
        if array.size <= space.lmax:
            raise InputError(
                f"The {what} ends at l = {array.size - 1}, below lmax = {space.lmax}. "
                "Extend it, or lower lmax."
            )
        return array[space.multipoles]
    raise InputError(
        f"The {what} has shape {array.shape}; give a function of k, or an array of shape {shape}."
    )


def component_power(space: Space, spectrum: Spectrum) -> Array:
    """`mode_power` for one component of the space."""
    power = mode_values(space, spectrum, "spectrum")
    k = space.wavenumbers
    first_row = spectrum.k[0] if isinstance(spectrum, TabulatedSpectrum) else 0.0
    undefined_mean = first_row > 0 or not np.isfinite(power.flat[0])
    if isinstance(space, SphericalSpace):
        power[(k < min(first_row, 2)) | (space.mode_counts == 0)] = 0.0
        if undefined_mean:
            power[0] = 0.0
    elif undefined_mean:
        power.flat[0] = power.flat[1 + np.argmin(k.ravel()[1:])] if k.size > 1 else 0.0

    bad = ~(np.isfinite(power) & (power >= 0))
    if bad.any():
        raise InputError(
            f"The spectrum is {power[bad][0]:g} at k or l = {k[bad][0]:g}; "
            "it must be finite and not negative."
        )
    if isinstance(spectrum, TabulatedSpectrum):
        _warn_if_extrapolated(space, spectrum, power)
    return power


def _warn_if_extrapolated(space: Space, table: TabulatedSpectrum, power: Array) -> None:
    k = space.wavenumbers
    outside = (k > 0) & ((k < table.k[0] * (1 - 1e-9)) | (k > table.k[-1] * (1 + 1e-9)))
    if not outside.any():
        return
    variance = power * space.mode_counts
    if variance[outside].sum() > _EXTRAPOLATED_SHARE * variance.sum():
        warn(
            f"The spectrum table covers k or l from {table.k[0]:.4g} to {table.k[-1]:.4g}, but the "
            f"map needs {k[k > 0].min():.4g} to {k.max():.4g}. It was continued as a power law, "
            f"which holds {variance[outside].sum() / variance.sum():.0%} of the variance. "
            "Check the units and the pixel size, or extend the table."
        )


def end_of(spectrum: Spectrum) -> float:
    """The last wavenumber or multipole at which it is given; infinite for a function."""
    if isinstance(spectrum, TabulatedSpectrum):
        return float(spectrum.k[-1])
    return np.inf if callable(spectrum) or np.ndim(spectrum) == 0 else np.size(spectrum) - 1
