"""CAMB's spectra among some fields, as functions of the cosmological parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from refield.spectra.boltzmann import (
    CMB_COLUMNS,
    amplitudes_of,
    cmb_table,
    matter_spectrum,
    projected_spectra,
)
from refield.spectra.cosmology import Cosmology, Origin
from refield.spectra.shear import shear_gain_at
from refield.spectra.tabulated import TabulatedSpectrum
from refield.support.arrays import Array
from refield.support.errors import InputError
from refield.support.settings import validated

#: The fields of `Cosmology`. Its amplitude is A_s here, since a fit's is a factor on the spectrum.
COSMOLOGICAL_PARAMETERS = tuple("A_s" if x == "amplitude" else x for x in Cosmology.model_fields)
_MATTER = ("matter", "linear-matter")
# `cmb_table` runs CAMB to one of these multipoles anyway.
_SHORT_CMB, _LONG_CMB = 1000, 3000
# The usual ends of the tables of matter, in h/Mpc, and of projected fields.
_LAST_K, _LAST_MULTIPOLE = 20.0, 100_000


def changed(cosmology: Cosmology, changes: Mapping[str, float]) -> Cosmology:
    """A cosmology with other values of `COSMOLOGICAL_PARAMETERS`. A fit may take r below 0."""
    values = cosmology.model_dump() | dict(changes)
    if "A_s" in values:
        values |= {"amplitude": values.pop("A_s"), "sigma8": None}
    checked = validated(Cosmology, values | {"r": 0.0}, "The cosmology")
    return checked.model_copy(update={"r": values["r"]})


def value_in(cosmology: Cosmology, name: str) -> float:
    """That of one of the `COSMOLOGICAL_PARAMETERS`. CAMB converts A_s and sigma8."""
    if name == "A_s":
        return amplitudes_of(cosmology)[0] if cosmology.sigma8 else cosmology.amplitude
    if name == "sigma8":
        return cosmology.sigma8 or amplitudes_of(cosmology)[1]
    return getattr(cosmology, name)


@dataclass(frozen=True)
class Theory:
    """The spectra among components that are all of the CMB, of lensing, or of matter in a box."""

    #: For each component; None for one of which the theory says nothing, such as the shear's B.
    origins: Sequence[Origin | None]
    #: Whether each component is a B, and so is not correlated with the others.
    odd: Sequence[bool]
    #: Whether each is of a spin-2 field on the sphere, whose shear is less than its convergence.
    curved: Sequence[bool]

    @property
    def first(self) -> Origin:
        """The origin of the first component that has one. All share its cosmology."""
        return next(each for each in self.origins if each)

    def value(self, name: str) -> float:
        """That of a parameter, in the cosmology from which the theory starts."""
        return value_in(self.first.cosmology, name)

    def check(self, names: Sequence[str]) -> None:
        """Refuse parameters that these spectra cannot tell."""
        if {"A_s", "sigma8"} <= set(names):
            raise InputError("A_s and sigma8 are degenerate: each sets the other. Leave one out.")
        for name in ("r", "optical_depth"):
            if name in names and self.first.kind not in CMB_COLUMNS:
                raise InputError(
                    f"The parameter {name} has no effect on the spectrum of the {self.first.kind}, "
                    "but only on the CMB's. Leave it out."
                )
        # Lensing of the CMB and halofit part these by too little for a fit to rest on.
        scaling = [name for name in ("A_s", "sigma8") if name in names]
        if "amplitude" in names and scaling and self.first.kind in (*CMB_COLUMNS, "linear-matter"):
            raise InputError(
                f"The parameters amplitude and {scaling[0]} are degenerate: both scale the "
                "spectrum. Leave one of them out."
            )

    def reach(self, highest: float, needed: float) -> tuple[float, float]:
        """The range of k or l to compute, for modes up to `highest` and bands up to `needed`."""
        if self.first.kind in _MATTER:
            return 0.0, max(_LAST_K, highest)
        if self.first.kind not in CMB_COLUMNS:
            return 2.0, max(_LAST_MULTIPOLE, int(highest) + 1)
        if highest <= _SHORT_CMB:
            return 2.0, _SHORT_CMB
        return 2.0, max(_LONG_CMB, int(min(needed, highest)) + 1)

    def matrix(self, changes: Mapping[str, float], k: Array, end: float) -> Array:
        """The spectra as [component, component, k], from tables that go up to `end`."""
        cosmology, kind = changed(self.first.cosmology, changes), self.first.kind
        known = {n: origin for n, origin in enumerate(self.origins) if origin}
        origins = list(known.values())
        if kind in CMB_COLUMNS:
            block = _cmb(cosmology, origins, k, int(end))
        elif kind in _MATTER:
            options = {"redshift": self.first.redshift, "nonlinear": kind == "matter"}
            block = matter_spectrum(cosmology, k_max=end, **options)(k)[None, None]  # type: ignore[arg-type]
        else:
            block = _projected(cosmology, origins, k, int(end))
        gains = np.sqrt([each.factor for each in origins])[:, None] * np.ones(k.size)
        gains[[self.curved[n] and x.kind == "convergence" for n, x in known.items()]] *= (
            shear_gain_at(k)
        )
        odd = np.array(self.odd)[list(known)]
        correlated = np.outer(~odd, ~odd) | np.eye(odd.size, dtype=bool)
        matrix = np.zeros((len(self.origins), len(self.origins), k.size))
        matrix[np.ix_(list(known), list(known))] = (
            block * gains * gains[:, None] * correlated[..., None]
        )
        return matrix


def _cmb(cosmology: Cosmology, origins: list[Origin], k: Array, lmax: int) -> Array:
    ell = np.arange(2.0, lmax + 1)
    # D_l is far smoother than C_l, which matters to the longest waves of a flat map.
    columns = {
        name: np.interp(k, ell, ell * (ell + 1) * power) / (k * (k + 1))
        for name, power in zip(CMB_COLUMNS, cmb_table(cosmology, lmax).T, strict=True)
    }
    columns["ET"], letters = columns["TE"], [each.kind[0] for each in origins]
    return np.array([[columns.get(a + b, 0 * k) for b in letters] for a in letters])


def _projected(cosmology: Cosmology, origins: list[Origin], k: Array, lmax: int) -> Array:
    sources = list(dict.fromkeys(x.redshift for x in origins if x.kind == "convergence"))
    lenses = next((x.redshift for x in origins if x.kind == "density"), None)
    assert not isinstance(lenses, tuple)
    ell, matrix = projected_spectra(sources, lens_redshift=lenses, cosmology=cosmology, lmax=lmax)
    rows = [sources.index(x.redshift) if x.kind == "convergence" else -1 for x in origins]
    return np.array([[TabulatedSpectrum(ell, matrix[f, g])(k) for g in rows] for f in rows])
