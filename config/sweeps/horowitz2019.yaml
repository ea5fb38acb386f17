# Horowitz et al. 2019: how much do band powers from the Wiener filter gain on MASTER as the
# mask grows, and how well do a few simulations stand in for the exact noise bias and Fisher matrix?
#   snakemake sweep --cores 2 --configfile config/sweeps/horowitz2019.yaml
sweep:
  name: horowitz2019
  mock: {name: cmb, grid: 32, pixel: 8, beam: 0, noise: 10, masked: [0.1, 0.3, 0.5]}
  estimators: {name: [exact, simulations, pseudo], bands: 5}
  curves: band_error
  realisations: 20
  plot:
    metrics: [rms_error, pull_rms, cpu_seconds]
