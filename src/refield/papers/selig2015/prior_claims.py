"""The paper's claims on its parameters and starting values, for `trials.parameters`."""

from refield.papers.claims import Cause, Claim, Measures

_IGNORED = "the parameter ignored"
_LARGE_ETA = "eta in a unit 10^4 times too large"
_SIGMAS, _ETAS = ("sigma_1000", "sigma_inf"), ("eta_small", "eta_large")
_BETAS = ("beta_1", "beta_125", "beta_2")


def _span(m: Measures, *names: str) -> float:
    """The greatest over the least of these errors and the usual one."""
    errors = [m[name] for name in ("usual", *names)]
    return max(errors) / min(errors)


PARAMETERS = [
    Claim(
        item="Table 2",
        claim="From 10 upwards, the smoothness parameter sigma hardly changes the diffuse error",
        paper_value="2.24% to 2.34%",
        rule="the errors at 10, at 1000 and without that prior differ by under 20%",
        holds=lambda m: _span(m, *_SIGMAS) < 1.2,
        measured="{usual:.2f}%, {sigma_1000:.2f}%, {sigma_inf:.2f}%",
        control="a floor q of 0.01 under the weaker prior",
        exhibit="table2",
    ),
    Claim(
        item="Table 2",
        claim="A smoothness prior with sigma = 1 is too stiff",
        paper_value="5.89% against 2.24%",
        rule="its diffuse error is over 1.5 times that at 10",
        holds=lambda m: m["sigma_1"] > 1.5 * m["usual"],
        measured="{sigma_1:.2f}% against {usual:.2f}%",
        control=_IGNORED,
        exhibit="table2",
    ),
    Claim(
        item="Fig. 6",
        claim="The spectrum of MAP is much the same at sigma = 10 and at 1000",
        paper_value="no substantial change",
        rule="the k up to which it follows the realisation differs by under a factor 1.5",
        holds=lambda m: m["reach"] / 1.5 < m["weak_reach"] < 1.5 * m["reach"],
        measured="{reach:.2f} and {weak_reach:.2f} / arcmin",
        control="the second spectrum times 100",
        exhibit="fig06",
    ),
    Claim(
        item="Table 2",
        claim="Up to 0.01, the cut-off eta of the sources' prior hardly changes the diffuse error",
        paper_value="2.23% to 2.24%",
        rule="the errors at 1e-6, 1e-4 and 0.01 differ by under 20%",
        holds=lambda m: _span(m, *_ETAS) < 1.2,
        measured="{eta_small:.2f}%, {usual:.2f}%, {eta_large:.2f}%",
        control=_LARGE_ETA,
        exhibit="table2",
    ),
    Claim(
        item="Table 2",
        claim="A cut-off of eta = 1 is too large",
        paper_value="14.2% against 2.24%",
        rule="its diffuse error is over twice that at 1e-4",
        holds=lambda m: m["eta_1"] > 2 * m["usual"],
        measured="{eta_1:.1f}% against {usual:.2f}%",
        control=_IGNORED,
        exhibit="table2",
    ),
    Claim(
        item="Table 2",
        claim="The slope beta = 5/4 of the sources' prior gives the lowest diffuse error",
        paper_value="5.47%, 1.93%, 2.24%, 4.61% at 1, 5/4, 3/2, 2",
        rule="it is at least 5% below those at 1, 3/2 and 2",
        holds=lambda m: m["beta_125"] < 0.95 * min(m["beta_1"], m["usual"], m["beta_2"]),
        measured="{beta_1:.1f}%, {beta_125:.2f}%, {usual:.2f}%, {beta_2:.2f}%",
        control=_IGNORED,
        exhibit="table2",
        headline=True,
    ),
    Claim(
        item="Table 2",
        claim="A slope of beta = 2 is too steep",
        paper_value="4.61% against 2.24%",
        rule="its diffuse error is over 1.5 times that at 3/2",
        holds=lambda m: m["beta_2"] > 1.5 * m["usual"],
        measured="{beta_2:.2f}% against {usual:.2f}%",
        control=_IGNORED,
        exhibit="table2",
    ),
    Claim(
        item="Sec. 4",
        claim="With beta = 1, more noise is taken for point sources",
        paper_value="a tendency",
        rule="over twice as many pixels get 10 counts without a source as at 3/2, and 5 more",
        holds=lambda m: m["false_at_1"] > 2 * m["false"] + 5,
        measured="{false_at_1:.0f} pixels against {false:.0f}",
        control=_IGNORED,
        exhibit="table2",
    ),
    Claim(
        item="Table 2",
        claim="Even drastic changes of the priors have a moderate effect on the diffuse error",
        paper_value="2% to 15%",
        rule="the worst error is under 10 times the best",
        holds=lambda m: _span(m, "sigma_1", "eta_1", *_SIGMAS, *_ETAS, *_BETAS) < 10,
        measured="{usual:.1f}% as usual, {beta_1:.0f}% at beta = 1, {eta_1:.0f}% at eta = 1",
        control=_LARGE_ETA,
        exhibit="table2",
        headline=True,
        cause=Cause(
            "at beta = 1, the point-like field takes over {taken:.0f}% of the diffuse flux",
            shown_by=lambda m: m["taken"] > 15,
        ),
        note="{unconverged.sum:.0f} fits did not converge, and are left out. refield's own "
        "decomposition has {refield:.1f}%, and {refield_beta_1:.1f}% at beta = 1.",
    ),
    Claim(
        item="Sec. 3.4",
        claim="The MAP solution is insensitive to the starting spectrum",
        paper_value="rather insensitive",
        rule="the diffuse errors from k^-2 and from k^-5 differ by under 20%",
        holds=lambda m: _span(m, "other_start") < 1.2,
        measured="{usual:.2f}% and {other_start:.2f}%",
        control="descent without rescaling",
        exhibit="table2",
        note="All descents are rescaled. In s and u themselves, they stall at {stalled:.0f}%.",
    ),
]
