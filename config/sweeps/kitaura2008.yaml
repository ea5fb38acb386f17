# Kitaura and Ensslin 2008: which estimator best recovers a field that is blurred and masked, and on
# which scales? solvers.yaml has their comparison of solvers.
#   snakemake sweep --cores 2 --configfile config/sweeps/kitaura2008.yaml
sweep:
  name: kitaura2008
  mock: {name: gaussian, grid: 48, beam: 2, masked: 0.3, noise: [0.1, 0.3, 1]}
  estimators: [wiener, tikhonov, maxent]
  curves: [r_k, transfer_k]
  realisations: 6
  plot:
    metrics: [relative_error, correlation, cpu_seconds]
