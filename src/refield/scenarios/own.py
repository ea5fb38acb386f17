"""A user's own function as a mock."""

from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from functools import lru_cache, partial
from typing import Any, Self

import numpy as np
from pydantic import Field

from refield.io.results import File
from refield.observations.observation import Observation
from refield.operators.density.bias import PowerLawBias
from refield.operators.photons.psf import as_psf
from refield.scenarios.galaxies import density_truth
from refield.scenarios.scenario import (
    FACTOR,
    Mock,
    Scenario,
    Streams,
    band_amplitudes,
    check_belief,
)
from refield.support.errors import InputError
from refield.support.options import Options
from refield.support.own_code import name_of, named_parameters, options_model

# Nothing is known of its cost, so it counts as a map that takes a tenth of a second.
_GUESSED_SIZE = 50_000


@lru_cache(maxsize=64)
def parameters_of(function: Callable[..., Any]) -> type[Options]:
    """The model that checks a mock's parameters."""
    parameters = named_parameters(function)
    if parameters.pop("rng", None) is None:
        raise InputError(
            f"The mock '{name_of(function)}' needs a parameter rng, and must draw its random "
            "numbers from that. Otherwise its realisations could not be had again."
        )
    return options_model(function, parameters)


class Own(Scenario):
    """``function(rng=, **arguments)`` returns an observation and its truth, or a `Mock`."""

    # These are attributes of the observation.
    assumable = ("noise", "beam", "bias", "mean_count", "dispersion", "psf", "background")
    quantities = ""

    function: Any = Field(repr=False)
    arguments: dict[str, Any] = Field(repr=False)
    belief: dict[str, Any] = Field(default={}, repr=False)

    @property
    def size(self) -> int:
        return _GUESSED_SIZE

    def assuming(self, belief: Mapping[str, Any], name: str) -> Self:
        check_belief(belief, self.assumable, (*self.assumable, "amplitude"), name)
        return self.model_copy(update={"belief": dict(belief)})

    def simulate(self, streams: Streams) -> Mock:
        drawn = self.function(rng=streams("signal"), **self.arguments)
        if isinstance(drawn, Mock):
            drawn = drawn.observation, drawn.truth
        if not (isinstance(drawn, tuple) and len(drawn) == 2 and isinstance(drawn[0], Observation)):
            kinds = drawn if isinstance(drawn, tuple) else [drawn]
            raise InputError(
                f"The mock '{name_of(self.function)}' must return one of refield.observations and "
                f"then its truth, not {' and '.join(type(each).__name__ for each in kinds)}."
            )
        observation, truth = drawn
        extras = {"observation": observation}
        return Mock(
            self, observation.data, _truths(observation, truth), observation.geometry, None, extras
        )

    def describe(self, mock: Mock) -> Observation:
        observation = mock.extras["observation"]
        for key, value in self.belief.items():
            observation = _believing(observation, key, value, name_of(self.function))
        return observation

    def files(self, mock: Mock) -> dict[str, File]:
        shape, files = mock.geometry.shape, {}
        truth = {name.upper(): x for name, x in mock.truth.items() if not callable(x)}
        for name, maps in (("truth", truth), ("data", {"DATA": mock.data})):
            if on_pixels := {key: x for key, x in maps.items() if x.shape[-len(shape) :] == shape}:
                files[f"{name}.fits"] = File.of_maps(on_pixels, mock.geometry)
        return files


def _truths(observation: Any, given: Any) -> dict[str, Any]:
    """The user's truth by quantity, and those that follow from it."""
    named = given if isinstance(given, Mapping) else {observation.quantity: given}
    truth = {name: x if callable(x) else np.asarray(x, float) for name, x in named.items()}
    if not truth:
        raise InputError("A mock's truth must hold at least one quantity.")
    if observation.quantity in truth:  # A plain map is compared with the first.
        truth = {observation.quantity: truth[observation.quantity]} | truth
    implied: dict[str, Any] = density_truth(truth["density"]) if "density" in truth else {}
    if observation.quantity in ("field", "kappa") and hasattr(observation, "resolved"):
        bands = partial(_bands_of, observation)
        implied |= {"band_amplitude": bands, "band_mode": bands}
    return truth | {name: x for name, x in implied.items() if name not in truth}


def _bands_of(observation: Any, at: Any) -> Any:
    return band_amplitudes(observation.resolved, observation.spectrum, at)


def _believing(subject: Any, key: str, value: Any, mock: str) -> Any:
    """An observation, or one of its channels, with this value or this factor on one."""
    name = "spectrum" if key == "amplitude_factor" else key.removesuffix(FACTOR)
    if name in ("noise", "beam") and getattr(subject, "names_fields", False):
        channels, cross = (
            [_believing(each, key, value, mock) for each in group]
            for group in (subject.channels, subject.cross)
        )
        return replace(subject, channels=channels, cross=cross)
    known = name in [each.name for each in fields(subject)]
    if not known or (key != name and getattr(subject, name) is None):
        raise InputError(f"'{key}' cannot be assumed: the observation of '{mock}' has no {name}.")
    changes = {name: value if key == name else _scaled(getattr(subject, name), value, key)}
    # What else holds the same knowledge must change with it.
    covariance, planes = (getattr(subject, each, None) for each in ("covariance", "planes"))
    if name == "noise" and covariance is not None:
        changes["covariance"] = None if key == name else value**2 * covariance
    if planes is not None:
        if key == name:
            raise InputError(
                f"Photons with energies have a {name} for each. Assume {name}{FACTOR}."
            )
        scaled = replace(planes, background=value * planes.background)
        changes["planes"] = planes.widened(value) if name == "psf" else scaled
    return replace(subject, **changes)


def _scaled(value: Any, factor: float, key: str) -> Any:
    if isinstance(value, PowerLawBias):
        return PowerLawBias(factor * value.index)
    if key == "psf_factor" and not np.isscalar(value):
        return as_psf(value).widened(factor)
    if key == "beam_factor" and np.ndim(value):
        raise InputError("'beam_factor' multiplies a FWHM, but this beam is a table.")
    if key != "amplitude_factor":
        try:
            return factor * value
        except TypeError:
            raise InputError(f"'{key}' cannot multiply a {type(value).__name__}.") from None
    if isinstance(value, Mapping):
        return {name: _scaled(each, factor, key) for name, each in value.items()}
    if isinstance(value, tuple):
        return tuple(_scaled(each, factor, key) for each in value)
    if not callable(value):
        raise InputError(f"'{key}' needs one spectrum, as a function or a table.")
    return value.scaled(factor) if hasattr(value, "scaled") else lambda k: factor * value(k)
