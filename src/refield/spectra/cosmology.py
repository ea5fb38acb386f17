"""The parameters of a flat Lambda-CDM cosmology."""

from pydantic import NonNegativeFloat, PositiveFloat

from refield.support.settings import Settings


class Cosmology(Settings):
    """Flat Lambda-CDM. The defaults are Planck 2018's (TT, TE, EE, lowE and lensing)."""

    h: PositiveFloat = 0.6736
    #: All matter today, baryons and massive neutrinos included.
    omega_matter: PositiveFloat = 0.3152
    omega_baryon: PositiveFloat = 0.0493
    spectral_index: PositiveFloat = 0.9649
    #: The primordial amplitude A_s at 0.05 / Mpc.
    amplitude: PositiveFloat = 2.1e-9
    #: If given, it sets the amplitude.
    sigma8: PositiveFloat | None = None
    optical_depth: PositiveFloat = 0.0544
    #: The sum of the masses, in eV.
    neutrino_mass: NonNegativeFloat = 0.06
