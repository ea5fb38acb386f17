from .claims import Cause as Cause
from .claims import Claim as Claim
from .paper import Paper as Paper
from .settings import BaseSettings as BaseSettings
