# The error of r against the sky fraction, at a fixed observing time: a larger patch is shallower.
#   snakemake sweep --cores 2 --configfile config/sweeps/r_forecast.yaml
sweep:
  name: r_forecast
  mock:
    name: cmb
    polarised: true
    nside: 64
    beam: 60
    sky_fraction: [0.01, 0.03, 0.1, 0.3, 0.7]
    # In uK a pixel: 20 uK arcmin times the root of the sky fraction.
    noise: [0.0364, 0.063, 0.115, 0.199, 0.304]
  together: [sky_fraction, noise]
  estimators: {name: forecast, parameters: r, bins: "30,55,80,105,130"}
  realisations: 1  # A forecast does not depend on the data.
  plot: {against: sky_fraction}
