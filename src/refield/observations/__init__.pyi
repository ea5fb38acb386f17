from .fields import SkyFields as SkyFields
from .galaxies import Galaxies as Galaxies
from .maps import SkyMap as SkyMap
from .observation import Series as Series
from .photons import Photons as Photons
from .shear import Shear as Shear
from .velocities import Velocities as Velocities
