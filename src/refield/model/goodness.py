"""Whether data look as their model says they should."""

import math
from dataclasses import dataclass

from refield.support.errors import warn
from refield.support.objects import PublicObject

# A rough spectrum moves chi2 / dof by less than this, and chance by less than the probability.
_GROSS_FACTOR = 3.0
_GROSS_PROBABILITY = 1e-6
# The variance of a single map scatters widely, so only a slip of units should trip this.
_GROSS_VARIANCE_FACTOR = 1e3


@dataclass(frozen=True)
class GoodnessOfFit(PublicObject):
    """chi^2 = d' (R S R' + N)^-1 d, which has `dof` degrees of freedom if the model is right."""

    chi2: float
    dof: int
    #: The variance of the data over the one that the model predicts; NaN if that is not known.
    variance_ratio: float = math.nan

    @property
    def reduced_chi2(self) -> float:
        """chi^2 for each degree of freedom."""
        return self.chi2 / self.dof if self.dof > 0 else math.nan

    @property
    def p_value(self) -> float:
        """The chance of a higher chi^2 under the model."""
        from scipy.special import chdtrc

        return float(chdtrc(self.dof, self.chi2))

    def __str__(self) -> str:
        return f"chi2 / dof = {self.chi2:.6g} / {self.dof} = {self.reduced_chi2:.3g}"

    def warn_if_gross(self) -> None:
        """Warn if data, spectrum and noise disagree by more than a rough model would explain."""
        far_off = _beyond(self.reduced_chi2, _GROSS_FACTOR)
        if far_off and min(self.p_value, 1 - self.p_value) < _GROSS_PROBABILITY:
            finding = f"{self}, where 1 is expected"
        elif _beyond(self.variance_ratio, _GROSS_VARIANCE_FACTOR):
            finding = f"the data have {self.variance_ratio:.2g} times the expected variance"
        else:
            return
        warn(
            f"Data, spectrum and noise disagree: {finding}. The map and its errors cannot be "
            "trusted. Check the units (mK or uK, C_l or D_l), the pixel size, the beam, and that "
            "the noise is a standard deviation."
        )


def _beyond(ratio: float, factor: float) -> bool:
    return ratio > factor or ratio < 1 / factor
