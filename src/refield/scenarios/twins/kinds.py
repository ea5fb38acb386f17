"""Which twins each kind of observation has."""

from typing import Any

from refield.methods.registry import kind_of
from refield.observations.observation import Observation
from refield.scenarios.registry import TWINS
from refield.scenarios.twins.twins import Twins
from refield.support.errors import InputError, suggest
from refield.support.options import load
from refield.support.own_code import named_parameters


def twins_of(observation: Observation, **model: Any) -> Twins:
    """`model` holds what an estimator assumes beyond the observation, as `Fit.model` does."""
    kind = kind_of(observation)
    twins = load(TWINS[kind])
    known = list(named_parameters(twins.__init__))[2:]
    for key in model.keys() - known:
        raise InputError(f"The twins of {kind} have no '{key}'. {suggest(key, known)}")
    return twins(with_spectrum(observation)[0], **model)


def with_spectrum(observation: Observation) -> tuple[Observation, list[str]]:
    """Twins need a spectrum even if the method does not. Any lines tell its source."""
    try:
        return observation.with_default_spectrum()
    except InputError:
        raise InputError("Twins are drawn from a spectrum. Give it with --spectrum.") from None
