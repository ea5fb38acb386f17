# The target `calibration`: docs/calibration.md. A run of chosen papers leaves it out of its report.

from refield.workflow.studies import calibration_batches

settings = plan.config.extras["calibration"]
section = Section(
    plan,
    "calibration",
    "Calibration: are the stated errors right?",
    "refield.studies",
    reported=plan.config.complete,
)
with plain_errors():
    shipped = "calibration" not in config
    batches = calibration_batches(section, settings, plan.config.run.seed, shipped=shipped)
judged = {
    "batches": batches,
    "controls": [name for name, case in settings.scaled_cases().items() if case.control],
    "criteria": settings.criteria,
}
section.figure(
    "calibration",
    "figures:overview",
    caption=f"""Stated errors against the truth of mocks. A pull is (estimate - truth) / error. Bars
    are standard errors across realisations, and arrows lie off the scale. Grey bands allow an error
    bar to be {settings.criteria.error_margin:.0%} off, and a bias of
    {settings.criteria.bias_margin:g} of it. Open symbols are not judged: the density is skewed, so
    even its true standard deviation has another coverage. Controls, below the rule, are told a
    wrong noise level and must fail.""",
    **judged,
)
section.table(
    "calibration",
    "calibration:verdicts",
    caption=f"""The same in numbers; _se is a standard error, and the bias is in units of the rms
    stated error. A row fails if a statistic lies outside its band by the equivalent of
    {settings.criteria.fail_sigmas:g} sigma. It passes if none does by
    {settings.criteria.pass_sigmas:g}, nine fits in ten converged, and there are enough of them to
    show an error of {settings.criteria.resolution:g} in the rms pull. Otherwise it is
    inconclusive.""",
    **judged,
)
