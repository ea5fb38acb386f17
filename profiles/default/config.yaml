# Snakemake finds this profile by itself, because it lies beside the Snakefile.
rerun-incomplete: true
