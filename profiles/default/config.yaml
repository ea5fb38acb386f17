# Snakemake finds this profile by itself, because it lies beside the Snakefile.
rerun-incomplete: true
# The jobs have a strict order of priority, so the default scheduler's solver would only cost time.
scheduler: greedy
