"""Every mock by its name, which is the same in a sweep, in Python and in ``refield mock``."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

from refield.observations.readers import READERS
from refield.support.errors import InputError, suggest, warn
from refield.support.options import Options, load
from refield.support.own_code import is_own, load_function, name_of, split_path
from refield.support.settings import validated

if TYPE_CHECKING:
    from numpy.random import Generator

    from refield.observations.observation import Observation
    from refield.scenarios.scenario import Mock, Scenario, Truth


class Entry(NamedTuple):
    """A mock's class, the kind of observation that it makes, and its line in a list."""

    target: str
    kind: str
    summary: str

    @property
    def path(self) -> str:
        """The class as ``module:name``."""
        return f"refield.scenarios.{self.target}"


SCENARIOS = {
    "gaussian": Entry("maps:Gaussian", "SkyMap", "A Gaussian field on a grid or HEALPix."),
    "cmb": Entry("maps:CMB", "SkyMap", "The CMB's temperature or polarisation."),
    "stokes": Entry("fields:Stokes", "SkyFields", "I, Q and U, with hit counts and 1/f noise."),
    "tomography": Entry("fields:Tomography", "SkyFields", "Shear in redshift bins, with lenses."),
    "shear": Entry("shear:Lensing", "Shear", "Maps of cosmic shear."),
    "shear-catalogue": Entry("shear:LensedGalaxies", "Shear", "A catalogue of ellipticities."),
    "galaxies": Entry("galaxies:Counts", "Galaxies", "Counts of galaxies in a box."),
    "sky-galaxies": Entry("galaxies:SkyCounts", "Galaxies", "Counts of galaxies on HEALPix."),
    "redshifts": Entry("galaxies:Redshifts", "Galaxies", "Galaxies in a box, in redshift space."),
    "wedge": Entry("wedge:Wedge", "Galaxies", "A distant survey, with weights and randoms."),
    "velocities": Entry("scattered:Flow", "Velocities", "Radial peculiar velocities."),
    "series": Entry("scattered:TimeSeries", "Series", "A signal at random times."),
    "photons": Entry("photons:PhotonImage", "Photons", "An image of diffuse light and sources."),
    "photon-events": Entry("photon_events:PhotonEvents", "Photons", "Photons with energies."),
}
#: Ready-made settings of those mocks, each with a few flags of its own.
PRESETS = {
    "lognormal": Entry("galaxies:Counts", "Galaxies", "A lognormal density, and its counts."),
    "nbody": Entry("galaxies:Matter", "Galaxies", "Dark matter that has evolved under gravity."),
    "survey": Entry("galaxies:Redshifts", "Galaxies", "A given number of galaxies around us."),
    "velocity": Entry("scattered:Flow", "Velocities", "Redshifts and distance moduli."),
}
MOCKS = SCENARIOS | PRESETS
#: The mock of a user's own survey, whose kind of observation is that of its command.
LIKE = "like"
#: The twins of each kind of observation.
TWINS = {
    "SkyMap": "refield.scenarios.twins.sky:SkyTwins",
    "SkyFields": "refield.scenarios.twins.sky:SkyTwins",
    "Shear": "refield.scenarios.twins.sky:ShearTwins",
    "Galaxies": "refield.scenarios.twins.galaxies:GalaxyTwins",
    "Velocities": "refield.scenarios.twins.scattered:VelocityTwins",
    "Series": "refield.scenarios.twins.scattered:SeriesTwins",
    "Photons": "refield.scenarios.twins.photons:PhotonTwins",
}
# Before a mock's name, this asks for the flags and the defaults of ``refield mock``.
_COMMAND = "mock "


def entry(name: str) -> Entry:
    """That of one of our mocks."""
    if (bare := name.removeprefix(_COMMAND)) not in MOCKS:
        raise InputError(
            f"There is no mock '{bare}'. {suggest(bare, [*MOCKS, LIKE])} "
            "Name one of your own as module:function."
        )
    return MOCKS[bare]


def modules_of(name: Any) -> list[str]:
    """Those that drawing this mock loads by name, so that no import leads to them."""
    if name == LIKE:
        twins = {each.partition(":")[0] for each in TWINS.values()}
        return [f"{__package__}.like", *sorted(twins), *(each.module for each in READERS.values())]
    if is_own(name):
        return ["refield.scenarios.own", *split_path(name)[:1]] if isinstance(name, str) else []
    own = entry(name).path.partition(":")[0]
    return [own, "refield.scenarios.commands"] if _has_flags(name) else [own]


def _has_flags(name: str) -> bool:
    return name in PRESETS or name.startswith(_COMMAND)


@dataclass(frozen=True)
class Recipe:
    """A mock as a user named it, and the scenario that this comes to."""

    name: str
    #: What they gave, checked. Unless they gave flags or their own function, it is the scenario.
    parameters: Options
    scenario: Scenario
    #: The kind of observation, which is not known of a user's function.
    kind: str | None = None

    @cached_property
    def overruled(self) -> dict[str, str]:
        """Those of its `parameters` that have no effect, each with the reason."""
        known = type(self.parameters).model_fields
        return {key: why for key, why in self.scenario.overruled().items() if key in known}

    @property
    def ignored(self) -> dict[str, str]:
        """Those among them that were given."""
        given = self.parameters.model_fields_set
        return {key: why for key, why in self.overruled.items() if key in given}

    def warn_of_ignored(self) -> None:
        """Nothing that a user gives is dropped in silence."""
        for key, reason in self.ignored.items():
            warn(f"The mock '{self.name.removeprefix(_COMMAND)}' ignores '{key}', since {reason}.")


def recipe_of(name: str | Callable[..., Any], parameters: Mapping[str, Any]) -> Recipe:
    """The mock of a name or of a user's function, with its parameters checked."""
    what, given = f"The mock '{name_of(name).removeprefix(_COMMAND)}'", dict(parameters)
    if not isinstance(name, str) or is_own(name):
        function = load_function(name, "mock")
        checked = load("refield.scenarios.own:parameters_of")(function).checked(given, what)
        arguments = {key: getattr(checked, key) for key in checked.model_fields_set}
        own = load("refield.scenarios.own:Own")(function=function, arguments=arguments)
        return Recipe(name_of(name), checked, own)
    if name == LIKE:
        like = validated(load("refield.scenarios.like:Like"), given, what)
        return Recipe(name, like, like)
    found, command_of = entry(name), "refield.scenarios.commands:command_of"
    if _has_flags(name):
        flags = load(command_of)(name.removeprefix(_COMMAND)).checked(given, what)
        return Recipe(name, flags, flags.scenario(), found.kind)
    model = load(found.path)
    for key in given.keys() - model.model_fields.keys():
        if key in model.respelt({key: None}) and key in load(command_of)(name).model_fields:
            raise InputError(
                f"{what} has no key '{key}', which is a flag of refield mock {name}. For the "
                f"flags and defaults of that command, name the mock '{_COMMAND}{name}'."
            )
    scenario = validated(model, given, what)
    return Recipe(name, scenario, scenario, found.kind)


def scenario_of(name: str, parameters: Mapping[str, Any]) -> Scenario:
    """The scenario of this name, with its parameters checked."""
    return validated(load(entry(name).path), dict(parameters), f"The mock '{name}'")


def draw(
    name: str | Callable[..., Any], /, *, rng: Generator | None = None, **parameters: Any
) -> tuple[Observation, Truth]:
    """Simulate an observation with one of the mocks that sweeps use.

    Parameters
    ----------
    name : str or function
        The mock: ``gaussian``, ``cmb``, ``stokes``, ``shear``, ``shear-catalogue``,
        ``tomography``, ``galaxies``, ``sky-galaxies``, ``redshifts``, ``wedge``,
        ``velocities``, ``series``, ``photons`` or ``photon-events``; or one of the presets
        ``lognormal``, ``nbody``, ``survey`` and ``velocity``; or your own.
    rng : numpy.random.Generator
        The source of randomness; without it, every call differs.
    **parameters
        The mock's parameters, such as ``grid=32`` or ``noise=0.5``. The manual's page on
        mocks lists them with their units and defaults. Lengths, angles and speeds may be
        astropy quantities, or text such as ``"5arcmin"``.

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
    recipe = recipe_of(name, parameters)
    recipe.warn_of_ignored()
    return recipe.scenario.draw(rng)


def mock(kind: str, /, *, seed: int | None = None, **options: Any) -> Mock:
    """Simulate the data that ``refield mock KIND --seed SEED`` writes.

    Parameters
    ----------
    kind : str
        Any of the names that `draw` lists.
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
    flags = load("refield.scenarios.commands:command_of")(kind)
    return mock_by(kind, flags.checked(options, f"The mock '{kind}'"), seed)


def mock_by(kind: str, flags: Any, seed: int | None) -> Mock:
    """`mock`, for flags that have been checked."""
    import numpy as np

    recipe = Recipe(kind, flags, flags.scenario())
    recipe.warn_of_ignored()
    return recipe.scenario.realise(np.random.default_rng(seed))
