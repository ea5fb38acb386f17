"""The flags of ``refield mock``.

Every parameter of a scenario is a flag. Some kinds also have flags and defaults of their own, in
an observer's terms, and the modules here turn those into parameters. ``--help`` reads them, so they
import numerical code only inside their functions.
"""

from functools import cache
from typing import Any

from pydantic import create_model

from refield.scenarios.commands.command import MockCommand
from refield.scenarios.commands.galaxies import (
    LognormalCommand,
    NBodyCommand,
    SurveyCommand,
    WedgeCommand,
)
from refield.scenarios.commands.maps import CMBCommand, GaussianCommand, ShearCommand
from refield.scenarios.commands.photons import PhotonsCommand
from refield.scenarios.commands.velocities import VelocityCommand
from refield.scenarios.registry import PRESETS, entry
from refield.support.options import load

_OWN_FLAGS: dict[str, type[MockCommand]] = {
    "cmb": CMBCommand,
    "gaussian": GaussianCommand,
    "lognormal": LognormalCommand,
    "nbody": NBodyCommand,
    "photons": PhotonsCommand,
    "shear": ShearCommand,
    "survey": SurveyCommand,
    "velocity": VelocityCommand,
    "wedge": WedgeCommand,
}


@cache
def command_of(kind: str) -> type[MockCommand]:
    """All flags of one kind of mock. Its docstring is the command's help."""
    base = _OWN_FLAGS.get(kind, MockCommand)
    if kind in PRESETS:
        return base
    scenario = load(entry(kind).path)
    taken = {*base.model_fields, *base.works_out.split()}
    fields: dict[str, Any] = {
        key: (scenario.model_fields[key].annotation, scenario.model_fields[key])
        for key in scenario.parameters()
        if key not in taken
    }
    described = base if kind in _OWN_FLAGS else scenario
    model = create_model("Command", __base__=base, __doc__=described.__doc__, **fields)
    model.kind, model.passed_on = kind, tuple(fields)
    model.written = base.written or scenario.written
    return model
