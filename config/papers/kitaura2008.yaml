# `default` holds every key; `smoke` and `paper` hold what those scales change.
# The paper states only the 128^2 pixels and the Peacock-Dodds spectrum. All else is our choice.
# A `solver` or `minimiser` is any name of docs/methods/solvers.md.
default:
  cosmology: {h: 0.7, omega_matter: 0.3, omega_baryon: 0.045, spectral_index: 1.0, sigma8: 0.8}

  cases:  # Figs. 3-11
    pixels: 128
    box: 10  # Mpc/h; on larger scales the spectrum gives nearly white maps, unlike the paper's
    rms: 0.3  # of the field; low enough for Poisson sampling
    noise: [0.2, 1.5]  # at the centre and the edge, over the rms; times a random 0.5 to 1.5
    mean_count: 10  # for Poisson noise
    blur: 0.4  # FWHM in Mpc/h
    blur_noise: 0.01  # the factor on the noise of the blurred case
    edge_selection: 0.1  # the selection falls exponentially to this at the edge
    stripes: 4  # they hide half of the map
    solver: conjugate-gradient

  curves:  # Figs. 5, 7 and 10, and Table 2
    iterations: 100
    accuracy: 1.0e-3  # the relative map error at which a solver counts as done
    solvers:  # label: a name and its options. More may be added.
      Asymptotic: {solver: asymptotic}
      J: {solver: jacobi}
      SD: {solver: steepest-descent}
      FR: {solver: FR}
      PR: {solver: PR}
      PR+: {solver: PR, clamp: true}
      HS: {solver: HS}
      EXP: {solver: EXP}

  scaling:
    pixel: 0.8  # Mpc/h
    most_pixels: 1048576
    repeats: 1

  comparison:  # all estimators, on counts from a lognormal field
    pixels: 64
    box: 128  # Mpc/h
    rms: 0.8
    mean_count: 20
    edge_selection: 0.2
    blur: 4.0  # FWHM in Mpc/h
    lucy_iterations: 3
    solver: conjugate-gradient
    minimiser: newton-cg

  spectrum_chain:  # a field of unit variance in a round footprint; two chains
    pixels: 64
    box: 200  # Mpc/h
    noise: 1.5
    bands: 9
    samples: 300
    burn_in: 50
    solver: conjugate-gradient

  velocity_chain:  # an N-body box seen from its centre; two chains
    cells: 40
    box: 280  # Mpc/h
    particles_per_cell_side: 3
    mean_count: 3  # galaxies a cell
    dispersion: 150  # km/s, at and below the mean density
    index: 0.3  # above it the dispersion grows as (1 + delta) to this power
    smoothing: 5  # Mpc/h, of the flow
    samples: 60
    burn_in: 30
    solver: conjugate-gradient

smoke:
  cases: {pixels: 32}
  curves: {iterations: 20}
  scaling: {most_pixels: 8192}
  comparison: {pixels: 16, box: 48}
  spectrum_chain: {pixels: 16, bands: 4, samples: 20, burn_in: 5}
  velocity_chain: {cells: 16, box: 112, particles_per_cell_side: 2, samples: 8, burn_in: 5}

paper:
  curves: {iterations: 300}
  scaling: {most_pixels: 4194304, repeats: 2}
  comparison: {pixels: 128, box: 256}
  spectrum_chain: {pixels: 128, box: 400, bands: 12, samples: 1000, burn_in: 100}
  velocity_chain: {cells: 64, box: 448, samples: 150, burn_in: 50}
