# Kitaura et al. 2010: what does a lognormal prior gain on linear filters for an N-body field, in
# peaks and voids, and far from the observer?
#   snakemake sweep --cores 2 --configfile config/sweeps/kitaura2010.yaml
sweep:
  name: kitaura2010
  mock:
    name: galaxies
    truth: nbody
    grid: 24
    box: 240  # Mpc/h
    density: [0.003, 0.03]  # galaxies in a (Mpc/h)^3
    depth: [50, 100, 200]  # Mpc/h
  estimators: [inverse-weighting, wiener, gapmap, lognormal]
  curves: [r_k, r_radius, error_density]
  realisations: 4
  plot:
    metrics: [relative_error, correlation]
