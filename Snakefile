# Reproduce the papers: snakemake --cores 8 [--config scale=smoke|default|paper] [target]


include: "workflow/rules/setup.smk"


for name in plan.config.run.papers:
    with plain_errors():

        include: f"workflow/rules/{name}.smk"


for name in plan.config.extras:

    include: f"workflow/rules/{name}.smk"


include: "workflow/rules/sweep.smk"
include: "workflow/rules/jobs.smk"


rule all:
    default_target: True
    input:
        report_job.outputs,
