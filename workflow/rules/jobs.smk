# One rule for each job of the plan, and one target for each section.

import sys

from refield.support.memory import memory_limit
from refield.support.threads import available_cores
from refield.workflow.plan import priorities
from refield.workflow.studies import forget_points

globals().update(snakemake_names)

report_job = plan.report()
planned_jobs = [job for section in plan.sections for job in section.jobs] + [report_job]
chain_lengths = priorities(planned_jobs)

# Whatever --cores says, run no more at once than this machine has cores and memory for.
cores = available_cores()
if "cpus" not in workflow.global_resources:
    workflow.register_resource("cpus", cores)
if "mem_mb" not in workflow.global_resources:
    with plain_errors():
        machine_mb = int(0.8 * memory_limit(free=False) / 2**20)
    workflow.register_resource("local_mb", machine_mb)

# Drawing takes less time than a cluster takes to start a job.
stays_local = lambda job: job.kind not in ("data", "files") and job.memory_mb <= 1000
# A cluster's jobs take no share of this machine. The executor is unknown while rules are read.
runs_here = lambda job: workflow.is_main_process and (workflow.local_exec or stays_local(job))
in_conda = any(method.name == "CONDA" for method in workflow.deployment_settings.deployment_method)


onstart:
    if workflow.is_main_process:
        dag = workflow.dag
        forced = {each.rule.name for each in dag.needrun_jobs() if dag.reason(each).forced}
        forget_points(job for job in planned_jobs if job.name in forced)
        # Under a limit on the rate of jobs, each finished job makes Snakemake plan once more every
        # second, for the rest of the run. So its default limit of 100 a second is lifted.
        rate = workflow.scheduling_settings.max_jobs_per_timespan
        if rate and (rate.max_jobs, rate.timespan) == (100, 1):
            workflow.scheduler.job_rate_limiter = None


for section in plan.sections:

    rule:
        name:
            section.name
        input:
            section.products,


for job in planned_jobs:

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
        priority: chain_lengths[job.name]
        localrule: stays_local(job)
        conda:
            "../environment.yaml"
        threads: lambda wildcards, job=job: min(job.threads, cores) if runs_here(job) else job.threads
        resources:
            cpus=lambda wildcards, threads, job=job: threads if runs_here(job) else 0,
            local_mb=lambda wildcards, job=job: job.memory_mb if runs_here(job) else 0,
            # A profile that retries gives each attempt twice as much.
            mem_mb=lambda wildcards, attempt, first=job.memory_mb: first * 2 ** (attempt - 1),
            runtime=lambda wildcards, attempt, first=job.minutes: first * 2 ** (attempt - 1),
        params:
            python="python" if in_conda else sys.executable,
            # A function, because Snakemake would read the braces of a string as wildcards.
            description=lambda wildcards, text=job.description: text,
        shell:
            # The shell's own printf has no limit on the length of an argument.
            "printf %s {params.description:q}"
            " | {params.python:q} -m refield.workflow.job > {log:q} 2>&1"
            " || {{ tail -n 20 {log:q} >&2; exit 1; }}"
