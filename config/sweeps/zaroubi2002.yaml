# Zaroubi 2002: how much of the amplitude of the local density do the Wiener filter and the
# unbiased minimal variance estimator keep, and at what price in noise?
#   snakemake sweep --cores 2 --configfile config/sweeps/zaroubi2002.yaml
sweep:
  name: zaroubi2002
  mock:
    name: velocities
    moduli: true
    depth: 50  # Mpc/h
    radius: 35  # of the maps
    grid: 12
    objects: [200, 400, 800]
  estimators: [wiener, umv]
  curves: [error_radius, r_radius]
  bins: 6
  realisations: 10
  plot:
    metrics: [slope, relative_error, pull_rms]
