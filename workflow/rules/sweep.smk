# The target `sweep`: docs/sweeps.md. It is outside the report, and the same at every scale.

SWEEP_FOLDER = plan.sweep.folder
sweep_batches = refield_rules.stage("batch", sweep=True)
sweep_tables = refield_rules.stage("table", sweep=True)
sweep_records = refield_rules.stage("record", sweep=True)
sweep_figures = refield_rules.stage("figure", sweep=True)


rule sweep_batch:
    """Run a share of the sweep's mocks through its estimators."""
    input:
        sweep_batches.inputs,
    output:
        SWEEP_FOLDER / "data/{name}.npz",
    log:
        SWEEP_FOLDER / "logs/sweep_data_{name}.log",
    wildcard_constraints:
        name=sweep_batches.names,
    priority: sweep_batches.priority
    conda:
        "../environment.yaml"
    threads: sweep_batches.threads
    resources:
        **sweep_batches.resources,
    params:
        **sweep_batches.params,
    shell:
        RUN_JOB


rule sweep_table:
    """List the sweep's results for each realisation, their means, or its curves."""
    input:
        sweep_tables.inputs,
    output:
        report(
            SWEEP_FOLDER / "tables/{name}.csv",
            caption="../report/caption.rst",
            category=sweep_tables.title,
            subcategory="Tables",
            labels={"table": "{name}"},
        ),
    log:
        SWEEP_FOLDER / "logs/sweep_rows_{name}.log",
    wildcard_constraints:
        name=sweep_tables.names,
    priority: sweep_tables.priority
    localrule: sweep_tables.light
    conda:
        "../environment.yaml"
    threads: sweep_tables.threads
    resources:
        **sweep_tables.resources,
    params:
        **sweep_tables.params,
    shell:
        RUN_JOB


rule sweep_record:
    """Note the sweep's settings, units and warnings, and write its summary as LaTeX."""
    input:
        sweep_records.inputs,
    output:
        SWEEP_FOLDER / "sweep.yaml",
        SWEEP_FOLDER / "tables/summary.tex",
    log:
        SWEEP_FOLDER / "logs/sweep_record_sweep.log",
    priority: sweep_records.priority
    localrule: sweep_records.light
    conda:
        "../environment.yaml"
    threads: sweep_records.threads
    resources:
        **sweep_records.resources,
    params:
        **sweep_records.params,
    shell:
        RUN_JOB


rule sweep_figure:
    """Plot the sweep's metrics against its parameters, or one of its curves."""
    input:
        sweep_figures.inputs,
    output:
        report(
            SWEEP_FOLDER / "figures/{name}.png",
            caption="../report/caption.rst",
            category=sweep_figures.title,
            subcategory="Figures",
            labels={"figure": "{name}"},
        ),
        SWEEP_FOLDER / "figures/{name}.pdf",
        SWEEP_FOLDER / "figures/{name}.csv",
        SWEEP_FOLDER / "figures/{name}.yaml",
    log:
        SWEEP_FOLDER / "logs/sweep_figure_{name}.log",
    wildcard_constraints:
        name=sweep_figures.names,
    priority: sweep_figures.priority
    localrule: sweep_figures.light
    conda:
        "../environment.yaml"
    threads: sweep_figures.threads
    resources:
        **sweep_figures.resources,
    params:
        **sweep_figures.params,
    shell:
        RUN_JOB
