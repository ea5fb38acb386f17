# `default` holds every key; `smoke` and `paper` hold what those scales change.
# "Ours" marks a value that the paper does not state.
default:
  least_seeds: 4  # an ensemble stops once its verdicts are plain, but has at least this many mocks
  choices_for: headline  # the claims for which the ensembles' `choices` are varied: headline or all
  epsilon: 0.1  # the change in chi^2 at which a solve stops
  memory: 5  # ours: the pairs of steps that L-BFGS keeps
  density:  # the shear has the same field, mask and noise
    pixels: 192  # the paper has 512
    box: 1380  # Mpc/h
    knee: 0.03  # ours: the unit of k in eq. 3.1, in h/Mpc; at 1 the field is nearly white
    noise: [0.05, 1.5]  # ours: at the left and right edges, in standard deviations of the field
    stars: 60  # ours
    bands: 12  # ours
    rows: null  # rows of the Fisher matrix that are simulated, not interpolated; null for all
    scramble: [0.01, 1]  # the range of each band's fiducial, over the true power
  small:
    pixels: 64
    box: 1380
    knee: 0.03
    noise: [0.05, 1.5]
    stars: 60
    bands: 8
    rows: null
    scramble: [0.01, 1]
  sizes: [64, 128, 256, 512]  # Fig. 3; the paper goes on to 1024
  realisations: 30  # ours: what one realisation is compared with
  few_rows: 4  # ours: the rows from which section 3.1 would interpolate the Fisher matrix
  noisy_variance: 1.5  # Fig. 7, in variances of the field
  mocks: 100  # for the table of pulls
  b_share: 1.0e-5  # the power of B over that of E
  b_prior: 1  # ours: the power of B that its map assumes, over the true one
  loose_b_prior: 1000  # ours: a second one, for Figs. 14 and 16
  cmb:
    pixels: 224  # the paper has 512; these hold every mode up to lmax too
    degrees: 10
    depth: 6  # uK arcmin
    lmax: 4000  # ours
    curved: true  # cut from a full sky; else drawn on a flat one, which is cheaper
    hole: 0.3  # ours: its side over that of the map
    padding: 0.25  # ours: the gap that keeps opposite edges apart, over the map's side
    tight_epsilon: 1.0e-4  # appendix B
    max_iterations: 10000  # ours: the cap on each L-BFGS and messenger run
    snapshots: [10, 100]  # ours: early iterations for Figs. 12 and 13
    bands: 20  # ours
    cooling: 0.75  # ours: the messengers' factor from stage to stage
    # Ours: the relative change of the map that ends a stage. The fastest of these counts.
    stage_tolerances: [1.0e-4]
  ensembles:
    maps:
      seeds: 40
      least_seeds: 20
      smaller: {density.pixels: 128}
      choices:
        density.knee: &knees [0.01, 0.1, 1.0]
        density.noise: &noises [[0.02, 0.75], [0.1, 3.0]]
        density.stars: [20, 200]
        memory: [20]
    spectra:
      seeds: 20
      control_seeds: 4
      smaller: {density.pixels: 64}
      choices: {density.knee: *knees, density.noise: *noises}
    growth:
      seeds: 5
      smaller: {sizes: [64, 512]}
      full_size_seeds: 0
      choices: {density.knee: [0.01, 1.0]}
    direct_maps:
      seeds: 20
      smaller: {small.pixels: 32}
      choices: {small.knee: *knees, small.noise: *noises, memory: [20]}
    direct_spectra:
      seeds: 25
      least_seeds: 8
      control_seeds: 3
      choice_seeds: 5
      smaller: {small.pixels: 32}
      choices: {small.knee: *knees, small.noise: *noises, small.bands: [4]}
    noisy:
      seeds: 20
      least_seeds: 12
      choices: {small.knee: *knees}
    cmb:
      seeds: 10
      control_seeds: 3
      smaller: {cmb: {pixels: 96, degrees: 4, curved: false, bands: 10}}
      choices: {cmb.hole: [0.15, 0.45], cmb.lmax: [3000], density.knee: [0.01, 1.0], memory: [20]}
    race:
      seeds: 5
      control_seeds: 2
      smaller: {cmb: {pixels: 96, degrees: 4, curved: false}}
      choices: {cmb.stage_tolerances: [[1.0e-2], [1.0e-3]], cmb.cooling: [0.5], memory: [20]}
    shear:
      seeds: 10
      smaller: {density.pixels: 64}
      full_size_seeds: 0
      choices: {density.pixels: [128], density.knee: *knees, density.noise: *noises}
    joint_maps:
      seeds: 20
      smaller: {density.pixels: 64}
      choices: {b_prior: [100, 1000, 1.0e+5], density.knee: *knees}
    joint_spectra:
      seeds: 15
      smaller: {density.pixels: 96, density.bands: 4}
      full_size_seeds: 0
      choices: {density.pixels: [128], density.knee: [0.01, 1.0]}

smoke:
  density: {pixels: 48, bands: 6, stars: 20}
  small: {pixels: 24, bands: 4, stars: 20}
  sizes: [16, 32, 64]
  realisations: 3
  few_rows: 3
  mocks: 20
  cmb: {pixels: 48, degrees: 3, lmax: 2000, bands: 6, max_iterations: 3000, snapshots: [3, 10]}
  ensembles:
    maps: &once {seeds: 1, choice_seeds: 0, full_size_seeds: 0, smaller: null}
    spectra: *once
    growth: *once
    direct_maps: *once
    direct_spectra: *once
    noisy: *once
    cmb: *once
    race: *once
    shear: *once
    joint_maps: *once
    joint_spectra: *once

paper:
  least_seeds: null  # every ensemble runs all its `seeds`
  choices_for: all
  density: {pixels: 512}
  sizes: [64, 128, 256, 512, 1024]
  realisations: 50
  mocks: 1000
  cmb: {pixels: 512}
  ensembles:
    spectra: {control_seeds: 10}
    direct_spectra: {control_seeds: 5}
