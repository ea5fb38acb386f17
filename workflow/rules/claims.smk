# From ensembles of mocks to the verdicts on a paper's claims: docs/workflow.md.

ensemble_jobs = refield_rules.stage("ensemble")
score_jobs = refield_rules.stage("score")
verdict_jobs = refield_rules.stage("verdicts")


rule run_ensemble:
    """Repeat an experiment on new mocks, until the verdicts on its claims are plain."""
    input:
        ensemble_jobs.inputs,
    output:
        SCALE_FOLDER / "{paper}/data/{name}.npz",
    log:
        SCALE_FOLDER / "logs/{paper}_data_{name}.log",
    wildcard_constraints:
        name=ensemble_jobs.names,
    priority: ensemble_jobs.priority
    conda:
        "../environment.yaml"
    threads: ensemble_jobs.threads
    resources:
        **ensemble_jobs.resources,
    params:
        **ensemble_jobs.params,
    shell:
        RUN_JOB


rule score_claims:
    """Hold the ensembles to the rules of a paper's claims, for its rows of the scorecard."""
    input:
        score_jobs.inputs,
    output:
        SCALE_FOLDER / "{paper}/claims/{name}.json",
    log:
        SCALE_FOLDER / "logs/{paper}_claims_{name}.log",
    wildcard_constraints:
        name=score_jobs.names,
    priority: score_jobs.priority
    localrule: score_jobs.light
    conda:
        "../environment.yaml"
    threads: score_jobs.threads
    resources:
        **score_jobs.resources,
    params:
        **score_jobs.params,
    shell:
        RUN_JOB


rule list_verdicts:
    """Count the mocks that meet each rule: as printed, in its control, and at other settings."""
    input:
        verdict_jobs.inputs,
    output:
        report(
            SCALE_FOLDER / "{paper}/tables/{name}.csv",
            caption="../report/caption.rst",
            category=verdict_jobs.title,
            subcategory="Tables",
            labels={"table": "{name}"},
        ),
    log:
        SCALE_FOLDER / "logs/{paper}_rows_{name}.log",
    wildcard_constraints:
        name=verdict_jobs.names,
    priority: verdict_jobs.priority
    localrule: verdict_jobs.light
    conda:
        "../environment.yaml"
    threads: verdict_jobs.threads
    resources:
        **verdict_jobs.resources,
    params:
        **verdict_jobs.params,
    shell:
        RUN_JOB
