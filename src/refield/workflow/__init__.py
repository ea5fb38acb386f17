"""The machinery behind the Snakemake workflow: config, jobs and the report."""
