"""The 16 formulae for the weight of the old search direction (Kitaura and Ensslin 2008, Table 2).

With r and z = M r the old residual and its preconditioned form, R and Z the new ones, and p the
old direction, the next direction is Z + beta p, where beta is a numerator over a denominator:

=======================  ========================
N1 = R Z                 D1 = r z
N2 = R (Z - z)           D2 = p r
N3 = (R-r) (Z-z) - r z   D3 = -r (Z - z)
N4 = -Z A p              D4 = -p (R - r)
.                        D5 = (R-r) (Z-z) - R Z
.                        D6 = p A p
=======================  ========================

N1 to N3 go with D1 to D5, and N4 with D6. The paper prints D5 with the opposite sign, which would
turn beta into -beta.
"""

from collections.abc import Callable
from dataclasses import dataclass

from refield.support.arrays import Array, dot
from refield.support.errors import InputError, suggest


@dataclass(frozen=True)
class Turn:
    """The vectors at the end of one step, from which the next direction is found."""

    r: Array
    z: Array
    new_r: Array
    new_z: Array
    p: Array
    #: A p, or the curvature times p.
    product: Array


_NUMERATORS: dict[str, Callable[[Turn], float]] = {
    "N1": lambda t: dot(t.new_r, t.new_z),
    "N2": lambda t: dot(t.new_r, t.new_z - t.z),
    "N3": lambda t: dot(t.new_r - t.r, t.new_z - t.z) - dot(t.r, t.z),
    "N4": lambda t: -dot(t.new_z, t.product),
}
_DENOMINATORS: dict[str, Callable[[Turn], float]] = {
    "D1": lambda t: dot(t.r, t.z),
    "D2": lambda t: dot(t.p, t.r),
    "D3": lambda t: -dot(t.r, t.new_z - t.z),
    "D4": lambda t: -dot(t.p, t.new_r - t.r),
    "D5": lambda t: dot(t.new_r - t.r, t.new_z - t.z) - dot(t.new_r, t.new_z),
    "D6": lambda t: dot(t.p, t.product),
}

FORMULAE = (*(f"N{n}/D{d}" for n in (1, 2, 3) for d in range(1, 6)), "N4/D6")
#: Fletcher-Reeves, Polak-Ribiere, Hestenes-Stiefel, and the paper's "expensive" formula.
NAMED_FORMULAE = {"FR": "N1/D1", "PR": "N2/D1", "HS": "N2/D4", "EXP": "N4/D6"}


def beta_formula(name: str, *, clamp: bool = False) -> Callable[[Turn], float]:
    """The formula of this name, such as ``PR`` or ``N3/D2``; with `clamp`, max(beta, 0)."""
    key = NAMED_FORMULAE.get(name.upper(), name.upper())
    if key not in FORMULAE:
        choices = [*NAMED_FORMULAE, *FORMULAE]
        raise InputError(f"Unknown formula for beta, '{name}'. {suggest(key, choices)}")
    numerator, denominator = _NUMERATORS[key[:2]], _DENOMINATORS[key[3:]]

    def beta(turn: Turn) -> float:
        bottom = denominator(turn)
        value = numerator(turn) / bottom if bottom else 0.0
        return max(value, 0.0) if clamp else value

    return beta
