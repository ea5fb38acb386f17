"""Conjugate gradients with any of the 16 formulae for beta.

Equations and tables are those of Kitaura and Ensslin (2008).
"""

from dataclasses import dataclass

from refield.solvers.beta_formulae import Turn, beta_formula
from refield.solvers.descent import Descent


@dataclass(frozen=True, kw_only=True)
class Krylov(Descent):
    """p = M r + beta p, and x += tau p with tau = p r / p A p (eqs. 83, 88 and 93).

    All formulae are one algorithm in exact arithmetic, and none needs a second application of A.
    `ConjugateGradient` is that algorithm with less memory and a sharper estimate of its error.

    Parameters
    ----------
    formula
        ``FR``, ``PR``, ``HS``, ``EXP``, or a cell of the paper's Table 2, such as ``N3/D2``.
    clamp
        Use max(beta, 0).
    """

    name = "krylov"

    formula: str = "EXP"
    clamp: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        beta_formula(self.formula)

    def beta(self, turn: Turn) -> float:
        return beta_formula(self.formula, clamp=self.clamp)(turn)
