"""The kinds of ``refield mock``. Each has its flags, and turns them into a scenario.

``--help`` reads these modules, so they import numerical code only inside their functions.
"""

from refield.scenarios.commands.command import MockCommand
from refield.scenarios.commands.fields import StokesCommand, TomographyCommand
from refield.scenarios.commands.galaxies import (
    LognormalCommand,
    NBodyCommand,
    SurveyCommand,
    WedgeCommand,
)
from refield.scenarios.commands.maps import CMBCommand, GaussianCommand, ShearCommand
from refield.scenarios.commands.photons import PhotonsCommand
from refield.scenarios.commands.velocities import VelocityCommand

COMMANDS: dict[str, type[MockCommand]] = {
    "cmb": CMBCommand,
    "gaussian": GaussianCommand,
    "lognormal": LognormalCommand,
    "nbody": NBodyCommand,
    "photons": PhotonsCommand,
    "shear": ShearCommand,
    "stokes": StokesCommand,
    "survey": SurveyCommand,
    "tomography": TomographyCommand,
    "velocity": VelocityCommand,
    "wedge": WedgeCommand,
}
