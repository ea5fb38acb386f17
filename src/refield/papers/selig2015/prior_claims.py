"""The paper's claims on its parameters and starting values, for `trials.parameters`."""

from refield.papers.claims import Cause, Claim, Measures

_UNCHANGED = "the usual priors, from another start"
_LARGE_ETA = "a cut-off of eta = 100"
_SIGMAS, _ETAS = ("sigma_1000", "sigma_inf"), ("eta_small", "eta_large")
_BETAS = ("beta_1", "beta_125", "beta_2")
_FLOOR = "a floor q of 0.01 under the weaker prior"
# Table 2's point-like errors over the usual one.
_POINT_RISES = {"beta_1": 1.903 / 1.343, "eta_1": 3.063 / 1.343}


def _span(m: Measures, *names: str, part: str = "diffuse") -> float:
    """The greatest over the least of these errors and the usual one."""
    errors = [m[f"{name}_{part}"] for name in ("usual", *names)]
    return max(errors) / min(errors)


def _best_beta(m: Measures, part: str) -> bool:
    others = [m[f"{name}_{part}"] for name in ("beta_1", "usual", "beta_2")]
    return m[f"beta_125_{part}"] < 0.95 * min(others)


PARAMETERS = [
    Claim(
        item="Table 2",
        claim="From 10 upwards, the smoothness parameter sigma hardly changes the diffuse error",
        paper_value="2.24% to 2.34%",
        rule="the errors at 10, at 1000 and without that prior differ by under 20%",
        holds=lambda m: _span(m, *_SIGMAS) < 1.2,
        measured="{usual_diffuse:.2f}%, {sigma_1000_diffuse:.2f}%, {sigma_inf_diffuse:.2f}%",
        control=_FLOOR,
        exhibit="table2",
    ),
    Claim(
        item="Table 2",
        claim="A smoothness prior with sigma = 1 is too stiff",
        paper_value="5.89% against 2.24%",
        rule="its diffuse error is over 1.5 times that at 10",
        holds=lambda m: m["sigma_1_diffuse"] > 1.5 * m["usual_diffuse"],
        measured="{sigma_1_diffuse:.2f}% against {usual_diffuse:.2f}%",
        control=_UNCHANGED,
        exhibit="table2",
    ),
    Claim(
        item="Fig. 6",
        claim="The spectrum of MAP is much the same at sigma = 10 and at 1000",
        paper_value="no substantial change",
        rule="the k up to which it follows the realisation differs by under a factor 1.5",
        holds=lambda m: m["map_reach"] / 1.5 < m["weak_reach"] < 1.5 * m["map_reach"],
        measured="{map_reach:.2f} and {weak_reach:.2f} per arcmin",
        control=_FLOOR,
        note="Wavenumbers are scaled to the paper's side of 32 arcmin.",
        exhibit="fig06",
    ),
    Claim(
        item="Table 2",
        claim="Up to 0.01, the cut-off eta of the sources' prior hardly changes the diffuse error",
        paper_value="2.23% to 2.24%",
        rule="the errors at 1e-6, 1e-4 and 0.01 differ by under 20%",
        holds=lambda m: _span(m, *_ETAS) < 1.2,
        measured="{eta_small_diffuse:.2f}%, {usual_diffuse:.2f}%, {eta_large_diffuse:.2f}%",
        control=_LARGE_ETA,
        exhibit="table2",
    ),
    Claim(
        item="Table 2",
        claim="A cut-off of eta = 1 is too large",
        paper_value="14.2% against 2.24%",
        rule="its diffuse error is over twice that at 1e-4",
        holds=lambda m: m["eta_1_diffuse"] > 2 * m["usual_diffuse"],
        measured="{eta_1_diffuse:.1f}% against {usual_diffuse:.2f}%",
        control=_UNCHANGED,
        exhibit="table2",
    ),
    Claim(
        item="Table 2",
        claim="The slope beta = 5/4 of the sources' prior gives the lowest diffuse error",
        paper_value="5.47%, 1.93%, 2.24%, 4.61% at 1, 5/4, 3/2, 2",
        rule="it is at least 5% below those at 1, 3/2 and 2",
        holds=lambda m: _best_beta(m, "diffuse"),
        measured="{beta_1_diffuse:.1f}%, {beta_125_diffuse:.2f}%, {usual_diffuse:.2f}%, "
        "{beta_2_diffuse:.2f}%",
        control=_UNCHANGED,
        exhibit="table2",
    ),
    Claim(
        item="Table 2",
        claim="A slope of beta = 2 is too steep for the diffuse flux",
        paper_value="4.61% against 2.24%",
        rule="its diffuse error is over 1.5 times that at 3/2",
        holds=lambda m: m["beta_2_diffuse"] > 1.5 * m["usual_diffuse"],
        measured="{beta_2_diffuse:.2f}% against {usual_diffuse:.2f}%",
        control=_UNCHANGED,
        exhibit="table2",
    ),
    Claim(
        item="Sec. 4",
        claim="With beta = 1, more noise is taken for point sources",
        paper_value="a tendency",
        rule="over twice as many pixels get 10 counts without a source as at 3/2, and 5 more",
        holds=lambda m: m["false_at_1"] > 2 * m["false"] + 5,
        measured="{false_at_1:.0f} pixels against {false:.0f}",
        control=_UNCHANGED,
        exhibit="table2",
    ),
    Claim(
        item="Table 2",
        claim="Even drastic changes of the priors have only a moderate effect on the diffuse flux",
        paper_value="its error stays between 2% and 15%",
        rule="over beta from 1 to 2, sigma = 1 and eta = 1, the worst error is under 10 times the "
        "best; in the paper it is 7 times",
        holds=lambda m: _span(m, "sigma_1", "eta_1", *_BETAS) < 10,
        measured="its error is {usual_diffuse:.1f}% with the usual priors, {beta_1_diffuse:.0f}% "
        "with a flat one for the sources (beta = 1), and {eta_1_diffuse:.0f}% with a high cut-off "
        "(eta = 1)",
        control=_LARGE_ETA,
        exhibit="table2",
        headline=True,
        note="{unconverged.sum:.0f} fits did not converge, and are left out. At beta = 1 the fit "
        "is stopped after its usual cycles, since the point-like field goes on taking over diffuse "
        "flux: run for longer, its error is {thorough_diffuse:.0f}%.",
    ),
    Claim(
        item="Table 2",
        claim="The point-like error hardly changes with sigma from 10 upwards, or eta up to 0.01",
        paper_value="1.34% to 1.35%",
        rule="the errors at those five settings differ by under 20%",
        holds=lambda m: _span(m, *_SIGMAS, *_ETAS, part="point") < 1.2,
        measured="{usual_point:.2f}% as usual, {sigma_inf_point:.2f}% without smoothness, "
        "{eta_large_point:.2f}% at eta = 0.01",
        control=_LARGE_ETA,
        exhibit="table2",
    ),
    Claim(
        item="Table 2",
        claim="The slope beta = 5/4 gives the lowest point-like error",
        paper_value="1.90%, 1.10%, 1.34%, 2.93% at 1, 5/4, 3/2, 2",
        rule="it is at least 5% below those at 1, 3/2 and 2",
        holds=lambda m: _best_beta(m, "point"),
        measured="{beta_1_point:.1f}%, {beta_125_point:.2f}%, {usual_point:.2f}%, "
        "{beta_2_point:.2f}%",
        control=_UNCHANGED,
        exhibit="table2",
    ),
    Claim(
        item="Table 2",
        claim="The point-like error rises only a little at beta = 1 and at eta = 1",
        paper_value="1.90% and 3.06%, against 1.34%",
        rule="it rises by under twice the paper's factors, 1.4 and 2.3",
        holds=lambda m: all(
            m[f"{name}_point"] < 2 * rise * m["usual_point"] for name, rise in _POINT_RISES.items()
        ),
        measured="{beta_1_point:.1f}% and {eta_1_point:.1f}%, against {usual_point:.2f}%",
        control=_LARGE_ETA,
        exhibit="table2",
        cause=Cause(
            "those priors put flux into every pixel; without the pixels that hold no source, the "
            "errors are {beta_1_point:.1f}% and {eta_1_point:.1f}%",
            "pixels without a source left out",
        ),
    ),
    Claim(
        item="Sec. 3.4",
        claim="The MAP solution is insensitive to the starting spectrum",
        paper_value="rather insensitive",
        rule="the diffuse errors from k^-2 and from k^-5 differ by under 20%",
        holds=lambda m: _span(m, "other_start") < 1.2,
        measured="{usual_diffuse:.2f}% and {other_start_diffuse:.2f}%",
        control="descent without rescaling",
        exhibit="table2",
        note="All descents are rescaled. In s and u themselves, they stall at "
        "{stalled_diffuse:.0f}%.",
    ),
]
