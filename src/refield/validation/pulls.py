"""The statistics of pulls by which stated errors are judged, and the values that they may take."""

import numpy as np
from scipy.special import erf

STATISTICS = ("bias", "pull_rms", "coverage_68", "coverage_95")
#: The half-width of each coverage's interval, in errors.
SIGMAS = {"coverage_68": 1, "coverage_95": 2}
#: Quantities whose errors are far from Gaussian. Their coverage is shown, but is not judged.
SKEWED = ("density", "point_flux")
#: By default an error bar may be off by this share, and an estimate biased by this share of it.
ERROR_MARGIN, BIAS_MARGIN = 0.05, 0.1


def allowed(statistic: str, error_margin: float, bias_margin: float) -> tuple[float, float, float]:
    """The lowest, ideal and highest value for an estimator that is right within the margins."""
    if statistic == "bias":
        return -bias_margin, 0.0, bias_margin
    widths = 1 + error_margin * np.array([-1, 0, 1])
    if statistic != "pull_rms":
        widths = erf(SIGMAS[statistic] / widths[::-1] / np.sqrt(2))
    return widths[0], widths[1], widths[2]
