# `default` holds every key; `smoke` and `paper` hold what those scales change.
# "Ours" marks a value that the paper does not state.
# "Theirs" marks one that it does not state either, but that is a default of the authors' public
# code: github.com/bhorowitz/weak_lensing (lin_lbfgs_2d.cpp at bec3494, masks/stellar_like.ipynb at
# 98269ca) and its optimiser in github.com/aslanyan/cosmopp. We take only numbers from it. That it
# made the paper's figures is a guess, so the ensembles vary these values too.
default:
  least_seeds: 4  # an ensemble stops once its verdicts are plain, but has at least this many mocks
  choices_for: headline  # the claims for which the ensembles' `choices` are varied: headline or all
  epsilon: 0.1  # the change in chi^2 at which a solve stops
  streak: 3  # theirs: the iterations in a row that must meet it
  memory: 10  # theirs: the pairs of steps that L-BFGS keeps
  density:  # the shear has the same field and mask
    pixels: 192  # the paper has 512
    box: 1380  # Mpc/h
    amplitude: 100  # theirs: eq. 3.1 is P = amplitude k / (1 + (k / knee)^3)
    knee: 0.05  # theirs, in h/Mpc
    # Theirs is `authors`: a round footprint with a central hole, and eight patches of high noise.
    # Ours is `imaging`: stars with spikes, dead columns, and noise that rises from left to right.
    layout: authors
    # The least and greatest noise, in standard deviations of the field. Theirs are 0.01 and 0.11 in
    # the density contrast, whose standard deviation is 0.080 at 512^2, and 0.049 at 64^2.
    noise: [0.125, 1.375]
    shear_noise: 2  # theirs: the noise of each shear component, over that of the density
    stars: 20  # theirs
    bands: 12  # ours
    # Theirs is `noise-alone`, as in eqs. 2.8 and A.4; eq. 2.23 has `signal-and-noise`. Figs. 2, 6
    # and 7 show both, and the claims on which they differ are scored for both.
    bias: noise-alone
    rows: null  # rows of the Fisher matrix that are simulated, not interpolated; null for all
    scramble: [0.01, 1]  # the range of each band's fiducial, over the true power
  small:
    pixels: 64
    box: 1380
    amplitude: 100
    knee: 0.05
    layout: authors
    noise: [0.206, 2.26]
    shear_noise: 2
    stars: 0  # theirs
    bands: 16  # theirs: each is two fundamental modes wide; but our last holds the corners too
    bias: noise-alone
    rows: null
    scramble: [0.01, 1]  # for Fig. 7; Fig. 6 has the true spectrum, as their code does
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
    hole: 0.22  # ours: its side over that of the map; the area of the central hole in their mask
    padding: 0.25  # ours: the gap that keeps opposite edges apart, over the map's side
    tight_epsilon: 1.0e-4  # appendix B
    max_iterations: 10000  # ours: the cap on each L-BFGS and messenger run
    snapshots: [10, 100]  # ours: early iterations for Fig. 13; Fig. 12 shows the first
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
        density.knee: &knees [0.015, 0.1]
        density.noise: &noises [[0.05, 0.7], [0.3, 3.0]]
        density.layout: &layouts [imaging]
        density.stars: [60]
        memory: [5]
        streak: [1]
      corners:  # the smoothest field and the least noise, for the holes
        - {density.knee: 0.015, density.noise: [0.02, 0.75]}
    spectra:
      seeds: 20
      control_seeds: 4
      smaller: {density.pixels: 96}
      choices:
        density.knee: *knees
        density.noise: *noises
        density.layout: *layouts
        density.bias: &biases [signal-and-noise]
    growth:
      seeds: 5
      smaller: {sizes: [64, 512]}
      full_size_seeds: 0
      choices: {density.knee: *knees}
    direct_maps:
      seeds: 20
      choices:
        small.knee: *knees
        small.noise: *noises
        small.layout: *layouts
        memory: [5]
        streak: [1]
    direct_spectra:
      seeds: 25
      least_seeds: 8
      choice_seeds: 5
      choices: {small.bands: [8]}
      corners:  # the fewer the bands, the likelier that all agree
        - {small.bands: 4, small.noise: [0.05, 0.7]}
    simulations:
      seeds: 20
      choices:
        small.knee: *knees
        small.noise: *noises
        small.layout: *layouts
        small.bands: [8]
        small.bias: *biases
    noisy:
      seeds: 20
      least_seeds: 12
      choices: {small.knee: *knees, small.bands: [8], small.bias: *biases}
    cmb:
      seeds: 10
      control_seeds: 2
      # The figures' pixel, and their hole of 2.2 degrees.
      smaller: {cmb: {pixels: 112, degrees: 5, hole: 0.44, curved: false, bands: 10}}
      choices: {cmb.hole: [0.2, 0.6], cmb.lmax: [3000], density.knee: *knees, memory: [5]}
    race:
      seeds: 5
      control_seeds: 2
      smaller: {cmb: {pixels: 96, degrees: 4, curved: false}}
      choices: {cmb.stage_tolerances: [[1.0e-2], [1.0e-3]], cmb.cooling: [0.5], memory: [5]}
    shear:
      seeds: 10
      smaller: {density.pixels: 96}
      full_size_seeds: 0
      choices: {density.knee: *knees, density.noise: *noises, density.bias: *biases}
    joint_maps:
      seeds: 20
      smaller: {density.pixels: 96}
      choices: {b_prior: [100, 1000, 1.0e+5], density.knee: *knees}
    joint_spectra:
      seeds: 15
      smaller: {density.pixels: 96, density.bands: 4}
      full_size_seeds: 0
      choices: {density.pixels: [128], density.knee: *knees, density.bias: *biases}

smoke:
  density: {pixels: 48, bands: 6}
  small: {pixels: 24, bands: 4}
  sizes: [16, 32, 64]
  realisations: 3
  few_rows: 3
  mocks: 20
  cmb: {pixels: 48, degrees: 3, lmax: 2000, bands: 6, max_iterations: 3000, snapshots: [3, 10]}
  ensembles:
    growth: &once {seeds: 1, choice_seeds: 0, full_size_seeds: 0, smaller: null}
    # These three need enough pixels to tell the paper's method from its rivals.
    maps: &finer {<<: *once, smaller: {density.pixels: 80}}
    spectra: {<<: *once, smaller: {density.pixels: 80, density.bands: 12}}
    shear: *finer
    direct_maps: *once
    direct_spectra: *once
    simulations: *once
    noisy: *once
    cmb: {<<: *once, smaller: {cmb: {pixels: 48, degrees: 3, bands: 6}}}
    race: *once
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
    maps: {seeds: 20, smaller: null}  # what the mask's edge hides depends on the pixel
    spectra: {control_seeds: 10}
    cmb: {control_seeds: 3}
