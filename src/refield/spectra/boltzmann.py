"""Spectra computed by CAMB, and kept in the cache folder."""

import hashlib
import io
from collections.abc import Callable, Sequence
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from refield.spaces.arguments import checked
from refield.spectra.cosmology import Cosmology
from refield.spectra.matrix import CrossTable
from refield.spectra.tabulated import TabulatedSpectrum
from refield.support.arrays import Array
from refield.support.errors import InputError, suggest
from refield.support.files import read_cache, store_in_cache
from refield.support.imports import syntax_digest

_CMB_COLUMNS = ("TT", "EE", "BB")
# The width in redshift of a sample of lenses.
_SLAB = 0.2
_HALOFIT_REACH = 20.0
_NEUTRINO_EV_PER_OMEGA_H2 = 93.14
_SOURCE = Path(__file__).read_bytes()


@checked(k_max="h/Mpc")
def matter_spectrum(
    cosmology: Cosmology | None = None,
    *,
    redshift: float = 0.0,
    nonlinear: bool = False,
    k_max: float = 20.0,
) -> TabulatedSpectrum:
    """The power spectrum of matter, from CAMB.

    Parameters
    ----------
    cosmology : Cosmology
        By default Planck 2018's.
    redshift : float
        The redshift of the spectrum.
    nonlinear : bool
        Give Takahashi's halofit, and not the linear spectrum.
    k_max : float
        The last wavenumber of the table, in h/Mpc.

    Returns
    -------
    TabulatedSpectrum
        P(k) in (Mpc/h)^3, as a function of k in h/Mpc.

    Examples
    --------
    >>> import refield as rf
    >>> round(rf.spectra.top_hat_sigma(rf.spectra.matter_spectrum()), 2)
    0.81
    """
    cosmology = cosmology or Cosmology()

    def compute(camb: Any, parameters: Any) -> Array:
        # Halofit looks for the non-linear scale, which moves to high k at early times.
        reach = max(k_max, nonlinear * _HALOFIT_REACH * max(1, redshift / 2) ** 2)
        parameters.set_matter_power(redshifts=[redshift], kmax=1.1 * reach * cosmology.h)
        parameters.NonLinear = "NonLinear_pk" if nonlinear else "NonLinear_none"
        parameters.WantCls = False
        k, _, power = camb.get_results(parameters).get_matter_power_spectrum(1e-4, k_max, 800)
        return np.stack([k, power[0]])

    k, power = _run_camb(compute, cosmology, "matter", float(redshift), nonlinear, float(k_max))
    return TabulatedSpectrum(k, power)


def cmb_spectrum(
    cosmology: Cosmology | None = None, *, kind: str = "TT", lmax: int = 3000
) -> TabulatedSpectrum:
    """The lensed spectrum of the CMB, from CAMB.

    Parameters
    ----------
    cosmology : Cosmology
        By default Planck 2018's.
    kind : {"TT", "EE", "BB"}
        Which spectrum.
    lmax : int
        The last multipole of the table.

    Returns
    -------
    TabulatedSpectrum
        C_l in uK^2 from l = 2, as a function of l.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> cl = rf.spectra.cmb_spectrum()(np.array([220.0]))
    >>> (220 * 221 * cl / (2 * np.pi)).round(-2)
    array([5700.])
    """
    if kind not in _CMB_COLUMNS:
        raise InputError(f"There is no CMB spectrum '{kind}'. {suggest(kind, _CMB_COLUMNS)}")
    table = _lensed_cmb(cosmology, lmax)
    return TabulatedSpectrum(np.arange(2, lmax + 1), table[:, _CMB_COLUMNS.index(kind)])


def cmb_te(cosmology: Cosmology | None = None, *, lmax: int = 3000) -> CrossTable:
    """The lensed TE in uK^2 from l = 2."""
    return CrossTable(np.arange(2.0, lmax + 1), _lensed_cmb(cosmology, lmax)[:, 3])


def _lensed_cmb(cosmology: Cosmology | None, lmax: int) -> Array:
    # Lensing draws on higher multipoles. Up to l = 1000, a run to 2000 is within 0.03% of one to
    # 3000, while one that ends at 1000 has BB 5% off. Few steps let many calls share a table.
    computed = 2000 if lmax <= 1000 else max(lmax, 3000)

    def compute(camb: Any, parameters: Any) -> Array:
        parameters.set_for_lmax(computed, lens_potential_accuracy=1)
        results = camb.get_results(parameters)
        return results.get_lensed_scalar_cls(computed, CMB_unit="muK", raw_cl=True)

    return _run_camb(compute, cosmology or Cosmology(), "cmb", computed)[2 : lmax + 1]


def convergence_spectrum(
    cosmology: Cosmology | None = None, *, source_redshift: float = 1.0, lmax: int = 100_000
) -> TabulatedSpectrum:
    """The C_l of the lensing convergence for sources at one redshift (Limber, with halofit).

    Parameters
    ----------
    cosmology : Cosmology
        By default Planck 2018's.
    source_redshift : float
        The redshift at which all the sources lie.
    lmax : int
        The last multipole of the table.

    Returns
    -------
    TabulatedSpectrum
        The dimensionless C_l, as a function of l.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> cl = rf.spectra.convergence_spectrum(source_redshift=1.0)
    >>> bool(cl(np.array([100.0]))[0] > cl(np.array([1000.0]))[0])
    True
    """
    ell, matrix = projected_spectra([source_redshift], cosmology=cosmology, lmax=lmax)
    return TabulatedSpectrum(ell, matrix[0, 0])


def projected_spectra(
    source_redshifts: Sequence[float],
    *,
    lens_redshift: float | None = None,
    cosmology: Cosmology | None = None,
    lmax: int = 100_000,
) -> tuple[Array, Array]:
    """l, and the C_l among convergences as [field, field, l] (Limber, with halofit).

    With `lens_redshift`, the last field is the matter's density contrast in a slab 0.2 deep in z.
    """
    if not min(source_redshifts) > 0:
        raise InputError(f"The source redshift must be above 0, not {min(source_redshifts)}.")
    cosmology, sources = cosmology or Cosmology(), [float(z) for z in source_redshifts]
    furthest = max(*sources, (lens_redshift or 0) + _SLAB * bool(lens_redshift))
    ell = np.geomspace(2, lmax, 300)

    def compute(camb: Any, parameters: Any) -> Array:
        # Growth is smooth in ln(1 + z), and a distant source's lenses are nearly all at low z.
        nodes = max(24, round(10 * np.log1p(furthest)))
        power = camb.get_matter_power_interpolator(
            parameters,
            zs=np.expm1(np.linspace(0, np.log1p(furthest), nodes)),
            kmax=50.0,
            extrap_kmax=1e8,
            hubble_units=False,
            k_hunit=False,
        )
        background = camb.get_background(parameters)
        step = background.comoving_radial_distance(furthest) / 400
        distance = (np.arange(400) + 0.5) * step
        z = background.redshift_at_comoving_radial_distance(distance)
        hubble_length = 2997.92458 / cosmology.h
        behind = 1 - distance / background.comoving_radial_distance(np.array(sources))[:, None]
        kernels = 1.5 * cosmology.omega_matter / hubble_length**2 * (1 + z) * behind.clip(0)
        if lens_redshift:
            inside = np.abs(z - lens_redshift) < _SLAB / 2
            kernels = np.vstack([kernels, inside / (step * inside.sum() * distance)])
        rows = [power.P(z, (each + 0.5) / distance, grid=False) for each in ell]
        return step * np.einsum("fd,gd,ld->fgl", kernels, kernels, rows)

    return ell, _run_camb(compute, cosmology, "projected", sources, lens_redshift, lmax)


def _run_camb(compute: Callable[[Any, Any], Array], cosmology: Cosmology, *key: object) -> Array:
    # A table also depends on how this file asks for it.
    label = repr((_code(), cosmology.model_dump(), key))
    name = f"camb-{hashlib.sha256(label.encode()).hexdigest()[:24]}.npy"
    try:
        return np.load(io.BytesIO(read_cache(name)))
    except OSError:
        pass
    import camb  # Slow to load, and not needed once the table is cached.

    try:
        table = compute(camb, _parameters(camb, cosmology))
    except (camb.CAMBError, camb.CAMBValueError) as error:
        raise InputError(f"CAMB cannot compute this cosmology ({cosmology}): {error}") from error
    buffer = io.BytesIO()
    np.save(buffer, table)
    store_in_cache(name, buffer.getvalue())
    return table


@cache
def _code() -> tuple[str, str]:
    return version("camb"), syntax_digest(_SOURCE)


def _parameters(camb: Any, cosmology: Cosmology) -> Any:
    h2 = cosmology.h**2
    cold = (cosmology.omega_matter - cosmology.omega_baryon) * h2
    cold -= cosmology.neutrino_mass / _NEUTRINO_EV_PER_OMEGA_H2
    if cold <= 0:
        raise InputError("omega_matter must exceed the density of baryons and neutrinos.")
    parameters = camb.set_params(
        H0=100 * cosmology.h,
        ombh2=cosmology.omega_baryon * h2,
        omch2=cold,
        mnu=cosmology.neutrino_mass,
        tau=cosmology.optical_depth,
        As=cosmology.amplitude,
        ns=cosmology.spectral_index,
        halofit_version="takahashi",
    )
    if cosmology.sigma8 is not None:
        trial = parameters.copy()
        trial.set_matter_power(redshifts=[0.0], kmax=3.0)
        trial.WantCls = False
        parameters.InitPower.As *= (cosmology.sigma8 / camb.get_results(trial).get_sigma8_0()) ** 2
    return parameters
