# The target `real`: the commands on public data, as in docs/real-data.md. The rules of figures.smk
# draw their results.

# Without this rule nothing can write to, or remove from, the user's own folder.
if not plan.config.real.folder:

    include: "real_download.smk"


footprint_jobs = refield_rules.stage("footprint")
real_map_jobs = refield_rules.stage("real map")
real_spectrum_jobs = refield_rules.stage("real spectrum")
real_page_jobs = refield_rules.stage("real page")


rule real_footprint:
    """Write the mask of a survey that publishes none."""
    input:
        footprint_jobs.inputs,
    output:
        SCALE_FOLDER / "real/data/2mrs_mask.fits",
    log:
        SCALE_FOLDER / "logs/real_files_footprint.log",
    priority: footprint_jobs.priority
    conda:
        "../environment.yaml"
    threads: footprint_jobs.threads
    resources:
        **footprint_jobs.resources,
    params:
        **footprint_jobs.params,
    shell:
        RUN_JOB


rule real_map:
    """Run a command that makes a map, and keep what it printed."""
    input:
        real_map_jobs.inputs,
    output:
        SCALE_FOLDER / "real/products/{name}.fits",
        SCALE_FOLDER / "real/products/{name}.txt",
    log:
        SCALE_FOLDER / "logs/real_files_{name}.log",
    wildcard_constraints:
        name=real_map_jobs.names,
    priority: real_map_jobs.priority
    conda:
        "../environment.yaml"
    threads: real_map_jobs.threads
    resources:
        **real_map_jobs.resources,
    params:
        **real_map_jobs.params,
    shell:
        RUN_JOB


rule real_spectrum:
    """Run a command that measures band powers, and keep what it printed."""
    input:
        real_spectrum_jobs.inputs,
    output:
        SCALE_FOLDER / "real/products/{name}.ecsv",
        SCALE_FOLDER / "real/products/{name}.txt",
    log:
        SCALE_FOLDER / "logs/real_files_{name}.log",
    wildcard_constraints:
        name=real_spectrum_jobs.names,
    priority: real_spectrum_jobs.priority
    conda:
        "../environment.yaml"
    threads: real_spectrum_jobs.threads
    resources:
        **real_spectrum_jobs.resources,
    params:
        **real_spectrum_jobs.params,
    shell:
        RUN_JOB


rule real_page:
    """Put the figures of the real data on a page of their own."""
    input:
        real_page_jobs.inputs,
    output:
        SCALE_FOLDER / "real/index.html",
    log:
        SCALE_FOLDER / "logs/real_page.log",
    priority: real_page_jobs.priority
    localrule: real_page_jobs.light
    conda:
        "../environment.yaml"
    threads: real_page_jobs.threads
    resources:
        **real_page_jobs.resources,
    params:
        **real_page_jobs.params,
    shell:
        RUN_JOB
