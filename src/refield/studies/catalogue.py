"""Every mock and every estimator, by the name that a study gives it."""

from functools import partial

from refield.studies import observations
from refield.studies.methods import galaxies, maps, photons, scattered, spectra
from refield.studies.methods.method import Method, users_method
from refield.studies.scenarios.galaxies import Galaxies, Redshifts, SkyGalaxies
from refield.studies.scenarios.maps import CMB, Gaussian, Shear, ShearCatalogue
from refield.studies.scenarios.photons import Photons
from refield.studies.scenarios.scattered import Series, Velocities
from refield.studies.scenarios.scenario import Scenario
from refield.support.errors import InputError, suggest

MOCKS: dict[str, type[Scenario]] = {
    "gaussian": Gaussian,
    "cmb": CMB,
    "shear": Shear,
    "shear-catalogue": ShearCatalogue,
    "galaxies": Galaxies,
    "sky-galaxies": SkyGalaxies,
    "redshifts": Redshifts,
    "velocities": Velocities,
    "series": Series,
    "photons": Photons,
}

_SPECTRA = {
    "band-powers": Method(spectra.quadratic, cost=60, tolerance=1e-3),
    "gibbs": Method(spectra.gibbs, cost=3),
}
_DENSITY = {
    "inverse-weighting": Method(galaxies.weighted),
    "wiener": Method(galaxies.wiener),
    "gapmap": Method(galaxies.poisson_gaussian, cost=20),
    "lognormal": Method(galaxies.lognormal, cost=3),
    "lognormal-gaussian": Method(galaxies.lognormal_gaussian, cost=5),
    "cobe": Method(galaxies.cobe),
    "richardson-lucy": Method(galaxies.lucy),
    **{name: Method(partial(galaxies.penalised, name), cost=20) for name in ("tikhonov", "ridge")},
    **{
        name: Method(partial(galaxies.entropic, name), cost=50)
        for name in ("maxent", "maxent-signed", "maxent-gaussian")
    },
}
ESTIMATORS: dict[type[observations.Observation], dict[str, Method]] = {
    observations.ObservedMap: {
        "wiener": Method(maps.wiener),
        "messenger": Method(maps.messenger, cost=20),
        "umv": Method(maps.umv, cost=20),
        "cobe": Method(maps.cobe),
        "tikhonov": Method(maps.penalised, cost=5),
        "maxent": Method(maps.maxent, cost=50),
        **_SPECTRA,
    },
    observations.ObservedShear: {
        "wiener": Method(maps.wiener_kappa, cost=2),
        "kaiser-squires": Method(maps.direct_kappa, cost=0.2),
        **_SPECTRA,
    },
    observations.ObservedGalaxies: _DENSITY,
    observations.ObservedRedshifts: {
        "real-space": Method(galaxies.real_space, cost=3, tolerance=1e-3),
        **_DENSITY,
    },
    observations.ObservedVelocities: {
        "wiener": Method(scattered.wiener_flow, cost=0.02, tolerance=1e-3),
        "umv": Method(scattered.umv_flow, cost=0.02, tolerance=1e-3),
    },
    observations.ObservedSeries: {
        "wiener": Method(scattered.wiener_series),
        "umv": Method(scattered.umv_series),
    },
    observations.ObservedPhotons: {
        "d3po": Method(photons.d3po, cost=200),
        "richardson-lucy": Method(photons.lucy),
        "maxent": Method(photons.maxent, cost=100),
    },
}


def find_mock(name: str) -> type[Scenario]:
    """The scenario of this name."""
    if name not in MOCKS:
        raise InputError(f"There is no mock '{name}'. {suggest(name, MOCKS)}")
    return MOCKS[name]


def find_estimator(name: str, mock: str) -> Method:
    """The estimator of this name for a mock's kind of data, or a user's by its import path."""
    if ":" in name or "." in name:
        return users_method(name)
    known = ESTIMATORS[MOCKS[mock].observation]
    if name not in known:
        raise InputError(
            f"The mock '{mock}' has no estimator '{name}'. {suggest(name, known)} "
            "Name one of your own as module:function."
        )
    return known[name]
