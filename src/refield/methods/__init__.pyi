from .fit import Fit as Fit
from .registry import available as available
from .registry import run as run
