"""Every mock by its name in a sweep, and by its name in ``refield mock``."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from refield.support.errors import InputError, suggest
from refield.support.options import load
from refield.support.settings import validated

if TYPE_CHECKING:
    from numpy.random import Generator

    from refield.observations.observation import Observation
    from refield.scenarios.scenario import Mock, Scenario, Truth

#: The class of each mock, and the kind of observation that it makes.
SCENARIOS = {
    "gaussian": ("refield.scenarios.maps:Gaussian", "SkyMap"),
    "cmb": ("refield.scenarios.maps:CMB", "SkyMap"),
    "stokes": ("refield.scenarios.fields:Stokes", "SkyFields"),
    "tomography": ("refield.scenarios.fields:Tomography", "SkyFields"),
    "shear": ("refield.scenarios.shear:Lensing", "Shear"),
    "shear-catalogue": ("refield.scenarios.shear:LensedGalaxies", "Shear"),
    "galaxies": ("refield.scenarios.galaxies:Counts", "Galaxies"),
    "sky-galaxies": ("refield.scenarios.galaxies:SkyCounts", "Galaxies"),
    "redshifts": ("refield.scenarios.galaxies:Redshifts", "Galaxies"),
    "wedge": ("refield.scenarios.wedge:Wedge", "Galaxies"),
    "velocities": ("refield.scenarios.scattered:Flow", "Velocities"),
    "series": ("refield.scenarios.scattered:TimeSeries", "Series"),
    "photons": ("refield.scenarios.photons:PhotonImage", "Photons"),
    "photon-events": ("refield.scenarios.photon_events:PhotonEvents", "Photons"),
}


def entry(name: str, table: dict[str, Any] = SCENARIOS) -> Any:
    """What a table of mocks has under this name."""
    if name not in table:
        raise InputError(f"There is no mock '{name}'. {suggest(name, table)}")
    return table[name]


def scenario_of(name: str, parameters: dict[str, Any]) -> Scenario:
    """The scenario of this name, with its parameters checked."""
    return validated(load(entry(name)[0]), parameters, f"The mock '{name}'")


def draw(
    name: str, /, *, rng: Generator | None = None, **parameters: Any
) -> tuple[Observation, Truth]:
    """Simulate an observation with one of the mocks that sweeps use.

    Parameters
    ----------
    name : str
        The mock: ``gaussian``, ``cmb``, ``stokes``, ``shear``, ``shear-catalogue``,
        ``tomography``, ``galaxies``, ``sky-galaxies``, ``redshifts``, ``wedge``,
        ``velocities``, ``series``, ``photons`` or ``photon-events``.
    rng : numpy.random.Generator
        The source of randomness; without it, every call differs.
    **parameters
        The mock's parameters, such as ``grid=32`` or ``noise=0.5``. The manual's page on
        sweeps lists them with their units and defaults.

    Returns
    -------
    observation : Observation
        The data with their true noise, mask and spectrum, ready for `refield.methods.run`.
    truth : dict of arrays
        What estimators aim at, by the name of the quantity, such as ``field``, ``kappa`` or
        ``density``.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> observation, truth = rf.scenarios.draw("gaussian", grid=32, rng=rng)
    >>> observation.data.shape, truth["field"].shape
    ((32, 32), (32, 32))
    """
    return scenario_of(name, parameters).draw(rng)


def mock(kind: str, /, *, seed: int | None = None, **options: Any) -> Mock:
    """Simulate the data that ``refield mock KIND --seed SEED`` writes.

    Parameters
    ----------
    kind : str
        The kind of data: ``gaussian``, ``cmb``, ``stokes``, ``shear``, ``tomography``,
        ``lognormal``, ``nbody``, ``survey``, ``wedge``, ``velocity`` or ``photons``.
    seed : int
        The seed of the random numbers; without it, every call differs.
    **options
        The flags that ``refield mock KIND --help`` lists, with underscores for dashes.
        Sizes carry their unit, as in ``beam="5arcmin"``.

    Returns
    -------
    Mock
        Its `observation` is ready for `refield.methods.run`, its `truth` is a dictionary
        by quantity, and `write(folder)` writes the command's files.

    Examples
    --------
    >>> import refield as rf
    >>> rf.scenarios.mock("gaussian", shape="16,8", seed=1).truth["field"].shape
    (8, 16)
    """
    command = entry(kind, load("refield.scenarios.commands:COMMANDS"))
    return command.checked(options, f"The mock '{kind}'").draw(seed)
