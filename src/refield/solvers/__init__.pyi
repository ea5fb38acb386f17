from .conjugate_gradient import ConjugateGradient as ConjugateGradient
from .linear import LinearSystem as LinearSystem
from .newton_cg import NewtonCG as NewtonCG
from .result import Convergence as Convergence
from .result import ConvergenceError as ConvergenceError
from .result import Solution as Solution
from .result import Status as Status
