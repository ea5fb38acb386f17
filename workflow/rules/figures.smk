# From mocks to the figures and tables. The wildcard `paper` is also `calibration` or `real`.

mock_jobs = refield_rules.stage("mock")
fit_jobs = refield_rules.stage("fit")
figure_jobs = refield_rules.stage("figure")
table_jobs = refield_rules.stage("table")


rule simulate_mock:
    """Draw a true field, or the noisy and masked data that show it."""
    input:
        mock_jobs.inputs,
    output:
        SCALE_FOLDER / "{paper}/data/{name}.npz",
    log:
        SCALE_FOLDER / "logs/{paper}_data_{name}.log",
    wildcard_constraints:
        name=mock_jobs.names,
    priority: mock_jobs.priority
    conda:
        "../environment.yaml"
    threads: mock_jobs.threads
    resources:
        **mock_jobs.resources,
    params:
        **mock_jobs.params,
    shell:
        RUN_JOB


rule fit_mock:
    """Run estimators and solvers on a mock, and measure what a figure or table shows of them."""
    input:
        fit_jobs.inputs,
    output:
        SCALE_FOLDER / "{paper}/data/{name}.npz",
    log:
        SCALE_FOLDER / "logs/{paper}_data_{name}.log",
    wildcard_constraints:
        name=fit_jobs.names,
    priority: fit_jobs.priority
    conda:
        "../environment.yaml"
    threads: fit_jobs.threads
    resources:
        **fit_jobs.resources,
    params:
        **fit_jobs.params,
    shell:
        RUN_JOB


rule draw_figure:
    """Draw a figure as PNG and PDF, with its curves as CSV and its settings as YAML."""
    input:
        figure_jobs.inputs,
    output:
        report(
            SCALE_FOLDER / "{paper}/figures/{name}.png",
            caption="../report/caption.rst",
            category=figure_jobs.title,
            subcategory="Figures",
            labels={"figure": "{name}"},
        ),
        SCALE_FOLDER / "{paper}/figures/{name}.pdf",
        SCALE_FOLDER / "{paper}/figures/{name}.csv",
        SCALE_FOLDER / "{paper}/figures/{name}.yaml",
    log:
        SCALE_FOLDER / "logs/{paper}_figure_{name}.log",
    wildcard_constraints:
        name=figure_jobs.names,
    priority: figure_jobs.priority
    localrule: figure_jobs.light
    conda:
        "../environment.yaml"
    threads: figure_jobs.threads
    resources:
        **figure_jobs.resources,
    params:
        **figure_jobs.params,
    shell:
        RUN_JOB


rule write_table:
    """Write a table as CSV and LaTeX."""
    input:
        table_jobs.inputs,
    output:
        report(
            SCALE_FOLDER / "{paper}/tables/{name}.csv",
            caption="../report/caption.rst",
            category=table_jobs.title,
            subcategory="Tables",
            labels={"table": "{name}"},
        ),
        SCALE_FOLDER / "{paper}/tables/{name}.tex",
    log:
        SCALE_FOLDER / "logs/{paper}_table_{name}.log",
    wildcard_constraints:
        name=table_jobs.names,
    priority: table_jobs.priority
    localrule: table_jobs.light
    conda:
        "../environment.yaml"
    threads: table_jobs.threads
    resources:
        **table_jobs.resources,
    params:
        **table_jobs.params,
    shell:
        RUN_JOB
