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

#: The class of each, and the kind of observation that it makes.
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
    """Draw one of the mocks of a sweep.

    Parameters
    ----------
    name, **parameters
        As in a sweep's block ``mock``.
    rng
        The source of randomness; without it, every call differs.

    Returns
    -------
    observation
        The data with their true model, for `refield.methods.run`.
    truth
        The arrays that estimators aim at, by quantity.
    """
    return scenario_of(name, parameters).draw(rng)


def mock(kind: str, /, *, seed: int | None = None, **options: Any) -> Mock:
    """Draw what ``refield mock KIND --seed SEED`` draws; the options are its flags.

    The result has the `observation` and its `truth`, and can `write` the command's files.
    """
    command = entry(kind, load("refield.scenarios.commands:COMMANDS"))
    return command.checked(options, f"The mock '{kind}'").draw(seed)
