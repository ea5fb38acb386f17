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
    name : str
        A sweep's mock, such as ``gaussian``, ``cmb``, ``shear``, ``galaxies``,
        ``velocities`` or ``photons``.
    rng : numpy.random.Generator
        The source of randomness; without it, every call differs.
    **parameters
        Its parameters, as in a sweep's block ``mock``.

    Returns
    -------
    tuple
        The observation, which holds the data with their true model, for
        `refield.methods.run`; and the truth, the arrays that estimators aim at, by
        quantity.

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
    """Draw what ``refield mock KIND --seed SEED`` draws.

    Parameters
    ----------
    kind : str
        Such as ``gaussian``, ``cmb``, ``shear``, ``survey``, ``wedge``, ``velocity`` or
        ``photons``.
    seed : int
        Without it, every call differs.
    **options
        The command's flags, with underscores. Sizes carry their unit, as in ``"5arcmin"``.

    Returns
    -------
    Mock
        Its `observation`, its `truth` by quantity, and `write(folder)` for the command's
        files.

    Examples
    --------
    >>> import refield as rf
    >>> rf.scenarios.mock("gaussian", shape="16,8", seed=1).truth["field"].shape
    (8, 16)
    """
    command = entry(kind, load("refield.scenarios.commands:COMMANDS"))
    return command.checked(options, f"The mock '{kind}'").draw(seed)
