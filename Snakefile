# Reproduce the papers: snakemake --cores 8 [target] [--config scale=smoke|default|paper]
#
#   mock -> fit -> figure, table ---------+
#   ensemble -> score, verdicts ----------+--> report
#   calibration batch -> figure, table ---+
#
# Each stage has one rule. What its jobs compute is declared in Python, for a paper in
# src/refield/papers/<paper>/jobs.py, and their settings are in config/.


report: "workflow/report/workflow.rst"


include: "workflow/rules/setup.smk"
include: "workflow/rules/figures.smk"
include: "workflow/rules/claims.smk"
include: "workflow/rules/calibration.smk"
include: "workflow/rules/report.smk"
include: "workflow/rules/sweep.smk"
include: "workflow/rules/real.smk"
include: "workflow/rules/targets.smk"


rule all:
    """The five papers, the calibration, the scorecard and the report."""
    default_target: True
    input:
        refield_rules.report_target(),
