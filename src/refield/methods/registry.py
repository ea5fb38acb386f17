"""Every method, by the command that offers it."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from refield.methods.method import Method, users_method
from refield.support.errors import InputError, suggest
from refield.support.own_code import is_own

if TYPE_CHECKING:
    from numpy.random import Generator

    from refield.methods.fit import Fit
    from refield.observations.observation import Observation

_NO_ERRORS: dict[str, Any] = {"errors": False}
_PLAIN: dict[str, Any] = {"errors": False, "spectrum": False}

#: The first of each list is the command's default. No command reads a series.
METHODS: dict[str, list[Method]] = {
    "wiener": [
        Method("wiener", ".maps:wiener", joint=True),
        Method("messenger", ".maps:messenger", cost=20, **_NO_ERRORS),
        Method("umv", ".maps:umv", cost=20),
        Method("cobe", ".maps:cobe", spectrum=False),
        Method("tikhonov", ".maps:tikhonov", spectrum=False, cost=5),
        Method("maxent", ".maps:maxent", cost=50, **_PLAIN),
    ],
    "bandpowers": [
        Method(
            "band-powers",
            ".spectra:quadratic",
            cost=60,
            joint=True,
            tolerance=1e-3,
            side_tables=("covariance", "windows", "parameters"),
        ),
        Method(
            "gibbs", ".spectra:gibbs", cost=3, side_tables=("covariance", "chain", "parameters")
        ),
        # A forecast estimates nothing, and so has no pulls to calibrate.
        Method("forecast", ".spectra:forecast", cost=30, joint=True, **_NO_ERRORS),
    ],
    "shear": [
        Method("wiener", ".shear:wiener", cost=2),
        Method("lognormal", ".shear:lognormal", cost=40),
        Method("ks", ".shear:direct", ("kaiser-squires",), spectrum=False, cost=0.2),
    ],
    "density": [
        Method("lognormal", ".galaxies:lognormal", cost=3),
        Method("wiener", ".galaxies:wiener"),
        Method("gapmap", ".galaxies:gapmap", cost=5, **_NO_ERRORS),
        Method("lognormal-gaussian", ".galaxies:lognormal_gaussian", cost=5, **_NO_ERRORS),
        Method("joint", ".galaxies:joint", cost=15),
        Method("real-space", ".galaxies:real_space", cost=3, tolerance=1e-3),
        Method("inverse-weighting", ".galaxies:weighted", **_PLAIN),
        Method("maxent", ".galaxies:maxent", cost=50, **_PLAIN),
        Method("maxent-signed", ".galaxies:maxent_signed", cost=50, **_PLAIN),
        Method("maxent-gaussian", ".galaxies:maxent_gaussian", cost=50, **_PLAIN),
        Method("tikhonov", ".galaxies:tikhonov", cost=20, **_PLAIN),
        Method("ridge", ".galaxies:ridge", cost=20, **_PLAIN),
        Method("cobe", ".galaxies:cobe", **_PLAIN),
        Method("richardson-lucy", ".galaxies:lucy", **_PLAIN),
    ],
    "velocity": [
        Method("umv", ".scattered:umv_flow", cost=0.02),
        Method("wiener", ".scattered:wiener_flow", cost=0.02),
    ],
    "photons": [
        Method("d3po", ".photons:d3po", spectrum=False, cost=200),
        Method("richardson-lucy", ".photons:lucy", **_PLAIN),
        Method("maxent", ".photons:maxent", cost=100, **_PLAIN),
    ],
    "series": [
        Method("wiener", ".scattered:wiener_series"),
        Method("umv", ".scattered:umv_series"),
    ],
}


@dataclass(frozen=True)
class Kind:
    """A class in `refield.observations`: its module, and the lists of methods that apply to it."""

    module: str
    commands: tuple[str, ...]


KINDS = {
    "SkyMap": Kind("refield.observations.maps", ("wiener", "bandpowers")),
    "SkyFields": Kind("refield.observations.fields", ("wiener", "bandpowers")),
    "Shear": Kind("refield.observations.shear", ("shear", "bandpowers")),
    "Galaxies": Kind("refield.observations.galaxies", ("density",)),
    "Velocities": Kind("refield.observations.velocities", ("velocity",)),
    "Photons": Kind("refield.observations.photons", ("photons",)),
    "Series": Kind("refield.observations.observation", ("series",)),
}


def names(*commands: str) -> dict[str, tuple[Method, dict[str, Any]]]:
    """Every name of these commands' methods, with the options that the name itself sets."""
    known: dict[str, tuple[Method, dict[str, Any]]] = {}
    for method in (each for command in commands for each in METHODS[command]):
        known |= dict.fromkeys((method.name, *method.aliases), (method, {}))
        known |= {variant: (method, {"method": variant}) for variant in method.variants}
    return known


def find(
    name: str | Callable[..., Any], commands: tuple[str, ...], owner: str
) -> tuple[Method, dict[str, Any]]:
    """One of `names`, or a user's function or its path. An error names the `owner`."""
    if is_own(name):
        return users_method(name), {}
    name = str(name)
    for method in (each for command in commands for each in METHODS[command]):
        if name in (method.name, *method.aliases):  # This loads no other method.
            return method, {}
    if name not in (known := names(*commands)):
        raise InputError(
            f"{owner} has no estimator '{name}'. {suggest(name, known)} "
            "Name one of your own as module:function."
        )
    return known[name]


def available(observation: Observation) -> dict[str, list[str]]:
    """List the methods that `run` takes for an observation.

    Parameters
    ----------
    observation : Observation
        The data, as one of the classes in `refield.observations`.

    Returns
    -------
    dict of lists
        The names of each method's options, by the method's name.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> observation, truth = rf.scenarios.draw("gaussian", grid=32, rng=rng)
    >>> "samples" in rf.methods.available(observation)["wiener"]
    True
    """
    known = names(*KINDS[kind_of(observation)].commands)
    return {name: list(method.options.model_fields) for name, (method, _) in known.items()}


def run(
    method: str | Callable[..., Any],
    observation: Observation,
    /,
    *,
    rng: Generator | None = None,
    seed: int | None = None,
    **options: Any,
) -> Fit:
    """Run an estimator on an observation, exactly as its command does.

    Parameters
    ----------
    method : str or function
        A name that `available` lists, such as ``wiener``; the flag ``--method`` and sweeps
        take the same names. Or a function of your own, or its name as ``module:function``.
    observation : Observation
        The data, as one of the classes in `refield.observations`.
    rng : numpy.random.Generator
        The source of randomness; without it, every call differs.
    seed : int
        A seed in place of `rng`. It gives the same numbers as the command's ``--seed``.
    **options
        The method's options, such as ``samples=20``. `available` lists them, and an unknown
        one raises an `InputError`.

    Returns
    -------
    Fit
        It has the command's `maps`, `tables`, `header` and `units`, the summary in `notes`,
        the `goodness` of fit and the solver's `convergence`. ``fit["MEAN"]`` picks a map by
        name, and `write(path)` writes the command's files.

    Examples
    --------
    >>> import numpy as np
    >>> import refield as rf
    >>> rng = np.random.default_rng(1)
    >>> observation, truth = rf.scenarios.draw("gaussian", grid=32, rng=rng)
    >>> fit = rf.methods.run("wiener", observation)
    >>> rf.validation.correlation(fit["MEAN"], truth["field"]) > 0.5
    True
    """
    import numpy as np

    if rng is not None and seed is not None:
        raise InputError("Give rng or seed, but not both.")
    found, checked = method_for(method, observation, options)
    stream = np.random.default_rng(rng) if seed is None else seeded(seed)
    return found.fit(observation, checked, stream)


def method_for(
    name: str | Callable[..., Any], observation: Observation, options: dict[str, Any]
) -> tuple[Method, dict[str, Any]]:
    """The method of this name for such data, and its checked options."""
    if isinstance(observation, str) or inspect.isroutine(observation):
        raise InputError("The arguments are swapped. Give the method first, then the observation.")
    found, implied = find(name, KINDS[kind_of(observation)].commands, type(observation).__name__)
    return found, found.checked(implied | options)


def seeded(seed: int) -> Generator:
    """An estimator's stream, which is not that of a mock with the same seed."""
    import numpy as np

    return np.random.default_rng([seed, 1])


def kind_of(observation: Observation) -> str:
    """The entry of `KINDS` that it belongs to."""
    for kind in type(observation).__mro__:
        if kind.__name__ in KINDS:
            return kind.__name__
    raise InputError(
        f"A method takes one of refield.observations, not a {type(observation).__name__}."
    )
