# Selig and Ensslin 2015: how well does D3PO part diffuse light from point sources as the PSF
# widens, and what does the choice of beta cost?
#   snakemake sweep --cores 2 --configfile config/sweeps/selig2015.yaml
sweep:
  name: selig2015
  mock: {name: photons, grid: 32, sources: 6, psf: [1.5, 2.5, 4]}
  estimators: {name: d3po, beta: [1.25, 1.5, 2]}
  curves: transfer_k
  realisations: 4
  plot:
    against: psf
    quantities: [diffuse_flux, source_flux]
    metrics: [relative_error, pull_rms]
