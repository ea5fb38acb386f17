from .registry import draw as draw
from .registry import mock as mock
from .scenario import Mock as Mock
