"""Spectra computed by CAMB, and kept in the cache folder."""

import hashlib
import io
from collections.abc import Callable, Sequence
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, Literal, overload

import numpy as np

from refield.spaces.arguments import checked
from refield.spectra.cosmology import Cosmology, Origin, Redshifts
from refield.spectra.matrix import CrossTable
from refield.spectra.tabulated import TabulatedSpectrum, with_origin
from refield.support.arrays import Array
from refield.support.errors import InputError, suggest
from refield.support.files import read_cache, store_in_cache
from refield.support.imports import syntax_digest

CMB_COLUMNS = ("TT", "EE", "BB", "TE")
# Above this multipole, tensors with r = 0.1 add under a thousandth to the lensed BB.
_TENSOR_LMAX = 1500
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
    origin = Origin("matter" if nonlinear else "linear-matter", cosmology, float(redshift))
    return with_origin(TabulatedSpectrum(k, power), origin)


@overload
def cmb_spectrum(  # type: ignore[overload-overlap]
    cosmology: Cosmology | None = None, *, kind: Literal["TE"], lmax: int = 3000
) -> CrossTable: ...
@overload
def cmb_spectrum(
    cosmology: Cosmology | None = None, *, kind: str = "TT", lmax: int = 3000
) -> TabulatedSpectrum: ...
def cmb_spectrum(
    cosmology: Cosmology | None = None, *, kind: str = "TT", lmax: int = 3000
) -> TabulatedSpectrum | CrossTable:
    """The lensed spectrum of the CMB, with that of any tensor modes, from CAMB.

    Parameters
    ----------
    cosmology : Cosmology
        By default Planck 2018's.
    kind : {"TT", "EE", "BB", "TE"}
        Which spectrum.
    lmax : int
        The last multipole of the table.

    Returns
    -------
    TabulatedSpectrum
        C_l in uK^2 from l = 2, as a function of l. TE changes its sign, so its table is
        interpolated linearly, and is 0 beyond its ends.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> cl = rf.spectra.cmb_spectrum()(np.array([220.0]))
    >>> (220 * 221 * cl / (2 * np.pi)).round(-2)
    array([5700.])
    """
    if kind not in CMB_COLUMNS:
        raise InputError(f"There is no CMB spectrum '{kind}'. {suggest(kind, CMB_COLUMNS)}")
    cosmology = cosmology or Cosmology()
    ell, power = np.arange(2.0, lmax + 1), cmb_table(cosmology, lmax)[:, CMB_COLUMNS.index(kind)]
    if kind == "TE":
        return CrossTable(ell, power)
    return with_origin(TabulatedSpectrum(ell, power), Origin(kind, cosmology))


def cmb_table(cosmology: Cosmology, lmax: int) -> Array:
    """The `CMB_COLUMNS` in uK^2 from l = 2. They are linear in r, which a fit may take below 0."""
    # Lensing draws on higher multipoles. Up to l = 1000, a run to 2000 is within 0.03% of one to
    # 3000, while one that ends at 1000 has BB 5% off. Few steps let many calls share a table.
    computed = 2000 if lmax <= 1000 else max(lmax, 3000)

    def compute(camb: Any, parameters: Any) -> Array:
        parameters.set_for_lmax(computed, lens_potential_accuracy=1)
        results = camb.get_results(parameters)
        return results.get_lensed_scalar_cls(computed, CMB_unit="muK", raw_cl=True)

    def compute_tensors(camb: Any, parameters: Any) -> Array:
        parameters.WantTensors, parameters.WantScalars, parameters.DoLensing = True, False, False
        parameters.InitPower.r, parameters.InitPower.nt, parameters.InitPower.ntrun = 1.0, 0.0, 0.0
        parameters.max_l_tensor, parameters.max_eta_k_tensor = _TENSOR_LMAX, 4 * _TENSOR_LMAX
        results = camb.get_results(parameters)
        return results.get_tensor_cls(_TENSOR_LMAX, CMB_unit="muK", raw_cl=True)

    table = _run_camb(compute, cosmology, "cmb", computed)
    if cosmology.r:
        table[: _TENSOR_LMAX + 1] += cosmology.r * _run_camb(compute_tensors, cosmology, "tensors")
    return table[2 : lmax + 1]


def amplitudes_of(cosmology: Cosmology) -> tuple[float, float]:
    """A_s and sigma8, of which a cosmology states only one."""

    def compute(camb: Any, parameters: Any) -> Array:
        return np.array([parameters.InitPower.As, cosmology.sigma8 or _sigma8(camb, parameters)])

    primordial, sigma8 = _run_camb(compute, cosmology, "amplitudes")
    return float(primordial), float(sigma8)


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
    origin = Origin("convergence", cosmology or Cosmology(), float(source_redshift))
    return with_origin(TabulatedSpectrum(ell, matrix[0, 0]), origin)


def projected_spectra(
    source_redshifts: Sequence[Redshifts],
    *,
    lens_redshift: float | None = None,
    cosmology: Cosmology | None = None,
    lmax: int = 100_000,
) -> tuple[Array, Array]:
    """l, and the C_l among convergences as [field, field, l] (Limber, with halofit).

    With `lens_redshift`, the last field is the matter's density contrast in a slab 0.2 deep in z.
    """
    cosmology, sources = cosmology or Cosmology(), [_planes(each) for each in source_redshifts]
    furthest = max(*(z[-1] for z, _ in sources), lens_redshift + _SLAB if lens_redshift else 0)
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
        efficiencies = []
        for planes, shares in sources:
            behind = 1 - distance / background.comoving_radial_distance(np.array(planes))[:, None]
            efficiencies.append(shares @ behind.clip(0))
        kernels = 1.5 * cosmology.omega_matter / hubble_length**2 * (1 + z) * np.array(efficiencies)
        if lens_redshift:
            inside = np.abs(z - lens_redshift) < _SLAB / 2
            kernels = np.vstack([kernels, inside / (step * inside.sum() * distance)])
        rows = [power.P(z, (each + 0.5) / distance, grid=False) for each in ell]
        return step * np.einsum("fd,gd,ld->fgl", kernels, kernels, rows)

    return ell, _run_camb(compute, cosmology, "projected", sources, lens_redshift, lmax)


def _planes(redshifts: Redshifts) -> tuple[list[float], list[float]]:
    """The rising redshifts of planes of sources, and the share of the sources in each."""
    if not isinstance(redshifts, tuple):
        if not redshifts > 0:
            raise InputError(f"The source redshift must be above 0, not {redshifts}.")
        return [float(redshifts)], [1.0]
    z, density = np.array(redshifts)
    counts = density * np.gradient(z) if z.size > 1 else density
    lensed = (z > 0) & (counts > 0)
    if not lensed.any():
        raise InputError("The distribution of the sources has none above a redshift of 0.")
    return z[lensed].tolist(), (counts[lensed] / counts.sum()).tolist()


def _run_camb(compute: Callable[[Any, Any], Array], cosmology: Cosmology, *key: object) -> Array:
    # A table also depends on how this file asks for it. No run of CAMB depends on r.
    label = repr((_code(), cosmology.model_dump(exclude={"r"}), key))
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
        w=cosmology.w,
        halofit_version="takahashi",
    )
    if cosmology.sigma8 is not None:
        parameters.InitPower.As *= (cosmology.sigma8 / _sigma8(camb, parameters)) ** 2
    return parameters


def _sigma8(camb: Any, parameters: Any) -> float:
    trial = parameters.copy()
    trial.set_matter_power(redshifts=[0.0], kmax=3.0)
    trial.WantCls = False
    return float(camb.get_results(trial).get_sigma8_0())
