# One rule for each job of the plan, and one target for each section.

import sys

import psutil

from refield.support.threads import available_cores

report_job = plan.report()
jobs = [job for section in plan.sections for job in section.jobs] + [report_job]

# Whatever --cores says, run no more at once than this machine has cores and memory for.
limits = {"cpus": available_cores(), "mem_mb": int(0.8 * psutil.virtual_memory().total / 2**20)}
if workflow.local_exec:
    for resource, limit in limits.items():
        if resource not in workflow.global_resources:
            workflow.register_resource(resource, limit)

# A login node's cores must not cap the jobs of a cluster.
runs_here = workflow.local_exec and workflow.is_main_process
in_conda = any(method.name == "CONDA" for method in workflow.deployment_settings.deployment_method)


for section in plan.sections:

    rule:
        name:
            section.name
        input:
            section.products,


for job in jobs:

    rule:
        name:
            job.name
        input:
            job.inputs,
        output:
            job.outputs,
        log:
            job.folder / "logs" / f"{job.name}.log",
        benchmark:
            job.folder / "benchmarks" / f"{job.name}.tsv"
        localrule: job.kind == "report"
        conda:
            "../environment.yaml"
        threads: min(job.threads, available_cores()) if runs_here else job.threads
        resources:
            cpus=lambda wildcards, threads: threads,
            # A profile that retries gives each attempt twice as much.
            mem_mb=lambda wildcards, attempt, first=job.memory_mb: first * 2 ** (attempt - 1),
            runtime=lambda wildcards, attempt, first=job.minutes: first * 2 ** (attempt - 1),
        params:
            python="python" if in_conda else sys.executable,
            # A function, because Snakemake would read the braces of a string as wildcards.
            description=lambda wildcards, text=job.description: text,
        shell:
            "{params.python:q} -m refield.workflow.job {params.description:q} > {log:q} 2>&1"
            " || {{ tail -n 20 {log:q} >&2; exit 1; }}"
