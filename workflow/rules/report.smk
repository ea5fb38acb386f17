# The end of the chain.

report_jobs = refield_rules.stage("report")


rule report:
    """Put all figures, tables and verdicts on one page, and write the scorecard."""
    input:
        report_jobs.inputs,
    output:
        SCALE_FOLDER / "index.html",
        SCALE_FOLDER / "scorecard.csv",
    log:
        SCALE_FOLDER / "logs/report.log",
    priority: report_jobs.priority
    localrule: report_jobs.light
    conda:
        "../environment.yaml"
    threads: report_jobs.threads
    resources:
        **report_jobs.resources,
    params:
        **report_jobs.params,
    shell:
        RUN_JOB
