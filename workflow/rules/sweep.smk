# The target `sweep`: docs/sweeps.md. It is outside the report, and the same at every scale.

from refield.workflow.studies import sweep_batches

if sweep := plan.config.sweep:
    from refield.studies.points import plot_axes

    folder = plan.config.run.results / "sweeps" / sweep.name
    section = Section(plan, "sweep", sweep.name, "refield.studies", reported=False, folder=folder)
    with plain_errors():
        batches = sweep_batches(section, sweep, plan.config.run.seed)
        axes = plot_axes(sweep)
    section.rows("results", "tables:results", batches=batches)
    section.rows("summary", "tables:summary", batches=batches)
    for against in axes:
        section.figure(
            against,
            "figures:curves",
            caption="",
            batches=batches,
            against=against,
            metrics=sweep.plot.metrics,
        )
else:

    rule sweep:
        input:
            ask_for_a_sweep,
