"""Released names of the classes in `refield.observations`, which users' annotations may use."""

from refield.observations.galaxies import Galaxies
from refield.observations.maps import SkyMap
from refield.observations.observation import Observation, Series
from refield.observations.photons import Photons
from refield.observations.shear import Shear
from refield.observations.velocities import Velocities

__all__ = ["Observation"]

ObservedMap, ObservedShear, ObservedPhotons = SkyMap, Shear, Photons
ObservedGalaxies = ObservedRedshifts = Galaxies
ObservedVelocities, ObservedSeries = Velocities, Series
