from .derivatives import adjoint_error as adjoint_error
from .metrics import correlation as correlation
from .metrics import coverage as coverage
from .metrics import relative_error as relative_error
from .metrics import rms_error as rms_error
