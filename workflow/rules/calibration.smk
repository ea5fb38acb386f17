# Are the stated errors right? See docs/calibration.md. The rules of figures.smk draw the answer.

calibration_jobs = refield_rules.stage("batch")


rule calibration_batch:
    """Fit mocks for a share of the calibration's cases, until their verdicts are plain."""
    input:
        calibration_jobs.inputs,
    output:
        SCALE_FOLDER / "calibration/data/{name}.npz",
    log:
        SCALE_FOLDER / "logs/calibration_data_{name}.log",
    wildcard_constraints:
        name=calibration_jobs.names,
    priority: calibration_jobs.priority
    conda:
        "../environment.yaml"
    threads: calibration_jobs.threads
    resources:
        **calibration_jobs.resources,
    params:
        **calibration_jobs.params,
    shell:
        RUN_JOB
