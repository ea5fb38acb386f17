# The names that can be asked for, besides any file that the other rules make.


rule figures:
    """Every figure and table of the papers, with no ensemble and no calibration."""
    input:
        refield_rules.target(plan.figures, f"The figures and tables are in {SCALE_FOLDER}"),


rule calibration:
    """The test of all error bars."""
    input:
        refield_rules.section_target(plan.calibration),


rule sweep:
    """The study that the config's block `sweep` describes."""
    input:
        refield_rules.sweep_target,


rule real:
    """The commands on public data."""
    input:
        refield_rules.section_target(plan.real),


for section in plan.papers:

    rule:
        """One paper's figures, tables and claims."""
        name:
            section.name
        input:
            refield_rules.section_target(section),


for job in plan.jobs:
    if job.kind != "report":

        rule:
            """The files of one job."""
            name:
                job.name
            input:
                refield_rules.target(job.outputs, f"The result is {job.outputs[0]}"),


rule other_run:
    """Make nothing, but say which scale or papers to give for a file of another run."""
    input:
        refield_rules.refuse,
    output:
        plan.config.run.results / "{file}",
    wildcard_constraints:
        file=refield_rules.files_of_other_runs,
