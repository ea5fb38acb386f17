from .gaussian import gaussian_field as gaussian_field
from .lognormal import lognormal_field as lognormal_field
