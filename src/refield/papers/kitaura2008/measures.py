"""The names of the test cases, and the paper's measures of a map. Figures need no more."""

from refield.support.arrays import Array, dot, norm
from refield.validation.metrics import relative_error

LINES = ("line_noise", "line_poisson")
MAPS = ("noise", "poisson", "blur", "selection", "signal_selection", "window")
#: The cases for which the paper draws the solvers' progress.
RACED = ("noise", "poisson", "blur", "selection", "window")
#: Round-off has not yet parted equivalent solvers after this many iterations.
EARLY = 10


def quality(estimate: Array, truth: Array) -> tuple[float, float]:
    """The normalised squared distance (eq. 143) and the correlation (eq. 141)."""
    cosine = dot(estimate, truth) / (norm(estimate) * norm(truth))
    return relative_error(estimate, truth) ** 2, cosine
