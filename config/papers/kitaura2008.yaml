# `default` holds every key; `smoke` and `paper` hold what those scales change.
# The paper states only the 128^2 pixels and the Peacock-Dodds spectrum. All else is our choice:
# we found no public copy of its code, ARGO, or of its data.
# A `solver` or `minimiser` is any name of docs/methods/solvers.md.
default:
  least_seeds: 4  # an ensemble stops once its verdicts are plain, but has at least this many mocks
  choices_for: headline  # the claims for which the ensembles' `choices` are varied: headline or all
  cosmology: {h: 0.7, omega_matter: 0.3, omega_baryon: 0.045, spectral_index: 1.0, sigma8: 0.8}

  cases:  # Figs. 3-11
    pixels: 128
    box: 10  # Mpc/h; on larger scales the spectrum gives nearly white maps, unlike the paper's
    rms: 0.3  # of the field; low enough for Poisson sampling
    # At the centre and the edge, over the rms; times a random 0.5 to 1.5. The data then peak at
    # about 3.5 times the field, as in the paper's Fig. 4.
    noise: [0.2, 2.4]
    mean_count: 10  # for Poisson noise
    blur: 0.4  # FWHM in Mpc/h
    blur_noise: 0.01  # the factor on the noise of the blurred case
    edge_selection: 0.1  # the selection falls exponentially to this at the edge
    stripes: 4  # they hide half of the map
    gap: 0.1  # the share of the line of Fig. 3 that is hidden
    lines: 200  # a trial of Fig. 3 averages over this many
    cube: 24  # pixels a side, for the claim about three dimensions
    extreme_noise: 100  # the factor on the noise in the last test of section 4.2.6
    solver: conjugate-gradient

  curves:  # Figs. 5, 7 and 10, and Table 2
    iterations: 100  # in the figures
    most_iterations: 300  # in the claims and the table
    accuracy: 1.0e-3  # the relative map error at which a solver counts as done
    solvers:  # label: a name and its options. Any that the paper lacks get their own figure.
      Asymptotic: {solver: asymptotic}
      J: {solver: jacobi, growth: 1.1, cut: 0.5}
      SD: {solver: steepest-descent}
      FR: {solver: FR}
      PR: {solver: PR}
      PR+: {solver: PR, clamp: true}
      HS: {solver: HS}
      EXP: {solver: EXP}
    # Each of these three shapes one claim, and no figure.
    single_precision: false  # whether FR, PR and EXP are compared in 32 bits
    assumed_noise: 1  # the factor on the noise that the filter assumes, when it stops early
    plain_jacobi: false  # whether Jacobi keeps the constant step of eq. 77 under extreme noise

  scaling:
    pixel: 0.8  # Mpc/h
    most_pixels: 262144
    repeats: 1

  comparison:  # all estimators, on counts from a lognormal field
    pixels: 64
    box: 128  # Mpc/h
    rms: 0.8
    mean_count: 50  # with many empty cells, the signed entropy takes ten times as long
    edge_selection: 0.2
    blur: 4.0  # FWHM in Mpc/h
    lucy_iterations: 3
    solver: conjugate-gradient
    minimiser: newton-cg

  spectrum_chain:  # a field of unit variance in a round footprint; two chains
    pixels: 32
    box: 100  # Mpc/h
    noise: 1.5
    bands: 7
    samples: 300
    burn_in: 50
    solver: conjugate-gradient

  velocity_chain:  # an N-body box seen from its centre
    cells: 32
    box: 160  # Mpc/h
    particles_per_cell_side: 2
    # Groups of particles within this share of their spacing become haloes with virial motions.
    linking_length: 0.22
    mean_count: 2  # galaxies a cell
    dispersion: 150  # km/s, at and below the mean density
    index: 0.3  # above it the dispersion grows as (1 + delta) to this power
    smoothing: 5  # Mpc/h, of the flow
    samples: 15
    burn_in: 20
    solver: conjugate-gradient

  # The choices are what the paper leaves unsaid. The box sets the slope of the spectrum. The noise
  # at the edge follows from the paper's Fig. 4, but not that at the centre.
  ensembles:
    lines:
      seeds: 20
      choices:
        cases.box: [3, 30]
        cases.gap: [0.07, 0.25]
        cases.mean_count: [2, 100]
        cases.noise: [[0.1, 0.5], [1.0, 2.4]]
    maps:
      seeds: 15
      control_seeds: 3
      choices:
        cases.box: [3, 30]
        cases.noise: [[0.05, 2.4], [1.0, 2.4]]
        cases.mean_count: [2, 100]
        cases.blur: [0.2, 0.8]
        cases.stripes: [2, 8]
    krylov:
      seeds: 6
      control_seeds: 2
      choices:
        cases.box: [30]
      corners:
        # The most round-off: the worst conditioning, in 32 bits, and only EXP renews its residual.
        - cases.box: 3
          cases.noise: [0.05, 2.4]
          curves.single_precision: true
          curves.solvers.FR.refresh: 0
          curves.solvers.PR.refresh: 0
    solvers:
      seeds: 6
      control_seeds: 2
      choice_seeds: 5
      choices:
        cases.box: [3, 30]
        cases.noise: [[1.0, 2.4]]
        # How Jacobi's step adapts, and "extreme noise" read as very little.
        curves.solvers.J: [{growth: 1.01, cut: 0.1}, {growth: 1.1, cut: 0.9}]
        cases.extreme_noise: [0.01]
        # Stopping early can help only a filter whose model is wrong.
        curves.assumed_noise: [0.5]
        curves.plain_jacobi: [true]
      corners:
        - curves.plain_jacobi: true
        - curves.solvers.J: {growth: 1.1, cut: 0.9}
        # Good conditioning brings the third map nearest to the last, and a timid Jacobi lags most
        # there. This selection still reaches the paper's 10% in the corners of the map.
        - cases.box: 30
          cases.noise: [1.0, 2.4]
          cases.edge_selection: 0.19
          cases.stripes: 2
          curves.solvers.J: {growth: 1.01, cut: 0.1}
    cost:
      seeds: 8
      control_seeds: 2
      smaller: {scaling.most_pixels: 65536}
      full_size_seeds: 0  # the figure's own value is printed beside the verdict
      choices:
        scaling.pixel: [0.2, 3]
    estimators:
      seeds: 20
      choices:
        comparison.mean_count: [5, 100]
        comparison.rms: [0.3, 2]
    spectrum:
      seeds: 6
      control_seeds: 2
      choices:
        spectrum_chain.noise: [0.3]
    velocity:
      seeds: 8
      least_seeds: 6
      control_seeds: 2
      choices:
        # Eq. 56 has no smoothing.
        velocity_chain.smoothing: [0]
      corners:
        # Eq. 57 gives no dispersion. This adds the least to the fingers of God.
        - {velocity_chain.dispersion: 50, velocity_chain.index: 0, velocity_chain.smoothing: 10}

smoke:
  cases: {pixels: 32, box: 2.5, lines: 100, cube: 16}
  curves: {iterations: 20, most_iterations: 100}
  scaling: {most_pixels: 8192}
  comparison: {pixels: 16, box: 48, mean_count: 20}
  spectrum_chain: {pixels: 16, box: 50, bands: 4, samples: 100, burn_in: 10}
  # So small a box has little infall, and a larger dispersion alone would hide it.
  velocity_chain: {cells: 16, box: 80, dispersion: 50, samples: 8, burn_in: 5}
  ensembles:
    lines: &once {seeds: 1, choice_seeds: 0, full_size_seeds: 0, smaller: null}
    maps: *once
    krylov: *once
    solvers: *once
    cost: *once
    estimators: *once
    spectrum: *once
    velocity: *once

paper:
  least_seeds: null  # every ensemble runs all its `seeds`
  choices_for: all
  scaling: {most_pixels: 1048576}
  curves: {iterations: 300}
  velocity_chain: {samples: 30}
  ensembles:
    cost: {full_size_seeds: 1}
    krylov:
      choices: {cases.box: [3, 30]}
    velocity:
      choices: {velocity_chain.smoothing: [0, 10], velocity_chain.dispersion: [50, 300]}
