"""The Landweber-Fridman iteration."""

from collections.abc import Iterator
from dataclasses import dataclass

from refield.solvers.iteration import Norm, Step
from refield.solvers.nonlinear import Minimiser, Objective, expand_at_start
from refield.solvers.nonlinear_krylov import descend, newton_length
from refield.support import arrays
from refield.support.arrays import Array, dot
from refield.support.objects import PublicObject


@dataclass(frozen=True, kw_only=True)
class LandweberFridman(Minimiser, PublicObject):
    """x -= tau M H M g: the curvature is applied, not inverted (Kitaura and Ensslin 2008, eq. 104).

    The paper's tau = 1 diverges once an eigenvalue of M H exceeds sqrt(2), so tau is that of
    `NonlinearKrylov`. The iterations needed grow as the square of the condition number of M H.
    """

    name = "landweber-fridman"

    def steps(self, objective: Objective, x: Array, norm: Norm) -> Iterator[Step]:
        local = expand_at_start(objective, x)
        first_gradient = arrays.norm(local.gradient)
        while local.gradient.any():
            downhill = local.preconditioner(-local.gradient)
            p = local.preconditioner(local.curvature(downhill))
            if not dot(p, local.gradient) < 0:
                p = downhill
            p *= newton_length(local, p, local.curvature(p))
            local, step = descend(objective, x, local, p, norm, first_gradient)
            x = step.x
            yield step
