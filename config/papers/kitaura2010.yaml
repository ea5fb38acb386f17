# `default` holds every key; `smoke` and `paper` hold what those scales change.
# We found no public code or data of this paper, so every number that it does not print is ours.
default:
  least_seeds: 4  # an ensemble stops once its verdicts are plain, but has at least this many mocks
  choices_for: headline  # the claims for which the ensembles' `choices` are varied: headline or all
  universe:
    box: 500  # Mpc/h
    grids: [96, 48, 24]  # cells a side; the paper has 256, 128 and 64
    cosmology:
      h: 0.73
      omega_matter: 0.24
      spectral_index: 1.0
      # The paper states none of the following.
      omega_baryon: 0.042
      sigma8: 0.9
      neutrino_mass: 0
  # A particle-mesh run, with its haloes corrected, stands in for the Millennium simulation.
  gravity:
    refinement: 2  # particles, and force cells, along the side of a cell of the finest grid
    steps: 10
  # In its place, your own periodic box: a cube of delta or density (FITS or npy; the finest grid
  # or a multiple), a table of x y z in Mpc/h, or a Gadget snapshot. Set `universe` to match.
  # The ensembles, but for `race`, then draw new galaxies from all of it, so lower `seeds`.
  snapshot: null
  # The figures' box, as a share of the side of `universe.box`, at the same density of galaxies.
  # This one gives the finest grid the paper's cells. Below 1, the box is constrained to form a rich
  # cluster, since peaks as high as the paper's are rare. A snapshot is always shown whole.
  zoom: 0.375
  # The paper only draws its selections. Ours are exp(-(r / r0)^falloff); these numbers set r0.
  galaxies:
    uniform: 1000000
    soft: 350961
    steep: 123679
    falloff: 1
    bias: 0.8  # Fig. 2a: galaxies go as (1 + delta)^bias, in place of a semi-analytic catalogue
  solving:
    solver: newton-cg  # the paper's scheme is nonlinear-krylov; both reach the same maps
    tolerance: 1.0e-3  # the relative error of a map
    samples: 30  # in each of two chains, for the posterior mean, which is not in the paper
    # Whether the filters' spectrum is that of averages over the cells. The paper's is P(k) itself
    # (sections 2.2 and 4.1.1).
    pixel_window: false
    sigma8: null  # of the filters' spectrum; null for that of the matter
  # The two schemes of section 3.1, as printed. The paper states none of these.
  schemes:
    start: prior  # s = mu; or counts, where each occupied cell expects its own
    halving: false  # whether a step is halved until it lowers the objective
    formula: PR  # for the Krylov direction
    least_power: 0.01  # S_L is raised to this share of its mean, so that it has an inverse
    inner_tolerance: 1.0e-6  # the residual at which Newton-Raphson's inverse counts as exact
    most_products: 3000  # with S_L^-1; a scheme that needs more is charged this many
  slab: {centre: 176, thickness: 30}  # Mpc/h, along y; the centre scales with `zoom`
  # At every scale, the claims are judged in the paper's cells and at the density of `galaxies`.
  mocks:
    cell: 1.953125  # Mpc/h, on the finest grid
    cells: null  # along a side; null for the whole box. r0 scales with the side.
  ensembles:
    peaks:  # each box is constrained to form a rich cluster
      seeds: 8
      control_seeds: 2
      smaller: {mocks.cells: 32}
      full_size_seeds: 0
      choice_seeds: 5
      choices:
        mocks.cells: [48]
        # The paper cites WMAP3, whose sigma8 is below Millennium's.
        solving.sigma8: [0.76]
    filters:
      seeds: 5
      control_seeds: 2
      smaller: {mocks.cells: 64}
      full_size_seeds: 0
      choice_seeds: 5
      choices:
        galaxies.falloff: [2]  # the paper says only that its selections decay exponentially
        solving.sigma8: [0.76]
      corners:
        # The flattest selections are most like the uniform sample, and amplify the least noise.
        - {galaxies.falloff: 0.5}
    volume:  # only the coarsest grid is made, so it takes the whole box
      seeds: 5
      control_seeds: 2
      full_size_seeds: 0
      choice_seeds: 5
      choices:
        galaxies.falloff: [2]
    derivations:  # on the coarsest grid too
      seeds: 6
      control_seeds: 3
      smaller: {mocks.cells: 128}
      full_size_seeds: 0
      choice_seeds: 5
      choices:
        solving.pixel_window: [true]
    race:
      seeds: 6
      control_seeds: 2
      smaller: {mocks.cells: 32}
      full_size_seeds: 0
      choice_seeds: 5
      choices_for: all  # the verdict hangs on this choice
      choices:
        schemes.inner_tolerance: [0.1]

smoke:
  universe: {box: 125, grids: [24, 12, 6]}
  zoom: 1
  galaxies: {uniform: 15625, soft: 5484, steep: 1932}  # the same densities
  solving: {samples: 10}
  slab: {centre: 44}
  ensembles:
    peaks: {seeds: 1, choice_seeds: 0}
    filters: {seeds: 1, choice_seeds: 0, smaller: {mocks.cells: 32}}
    volume: {seeds: 1, choice_seeds: 0, smaller: {mocks.cells: 128}}
    derivations: {seeds: 1, choice_seeds: 0, smaller: {mocks.cells: 96}}
    race: {seeds: 1, choice_seeds: 0, smaller: {mocks.cells: 24}}

paper:
  least_seeds: null  # every ensemble runs all its `seeds`
  choices_for: all
  universe: {grids: [256, 128, 64]}
  zoom: 1
  ensembles:
    filters: {seeds: 6}
    volume: {seeds: 6, control_seeds: 3}
    race:
      choices:
        schemes.least_power: [0.1]
        schemes.formula: [FR]
        schemes: [{start: counts, halving: true}]
