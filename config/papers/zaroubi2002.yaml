# `default` holds every key; `smoke` and `paper` hold what those scales change.
# Values marked "chosen" are unstated, or illegible in the text that we worked from.
default:
  least_seeds: 4  # an ensemble stops once its verdicts are plain, but has at least this many mocks
  choices_for: headline  # the claims for which the ensembles' `choices` are varied: headline or all
  series:
    length: 200  # time units; chosen
    gap: [90, 110]  # chosen
    samples: 100
    window: 5  # the paper's "width" of the Gaussian, taken as its standard deviation
    noise: 3  # in standard deviations of the signal
    correlation_length: 20  # of a Gaussian correlation; chosen to put the knee near mode 10
    added_noise: 0.01  # the fraction of N that regularises UMV; chosen
    realisations: 500
  catalogue:
    objects: 2050
    depth: 60  # Mpc/h; chosen. Objects fill this sphere, in place of SEcat's positions.
    # The share of the depth out to which objects are spread evenly; beyond, they thin out as 1/r^2.
    # The paper calls SEcat's selection uniform, out to a radius that is illegible; chosen.
    core: 1
    avoidance: 15  # degrees either side of the Galactic plane; chosen
    distance_error: 0.19  # of the distance; chosen
    smoothing: 9  # Mpc/h; chosen
    cosmology: {}  # Planck 2018; chosen. Any key of refield.spectra.Cosmology may be set.
    mocks: 30
    flows: 4  # the fields over which one trial of the ensemble averages
    spacing: 5  # Mpc/h, between the points of the scatter plots; chosen
  limits:  # on the rms error of the density
    shaded: 0.45
    scatter: 0.2
  dependence:  # the figure of that name
    smoothings: [7, 9, 12, 15]
    cores: [1, 0.5, 0.25]
  ensembles:
    series:
      seeds: 40
      least_seeds: 20
      control_seeds: 10
      choices:
        series.added_noise: [0.001, 0.03]  # "very small"
        series.correlation_length: [15, 30]  # any that leaves the knee near mode 10
        series.window: [2.1]  # if the "width" is the full width at half maximum
        series.gap: [[80, 120]]
      choice_seeds: 20
    catalogue:
      seeds: 10
      least_seeds: 6
      control_seeds: 3
      choice_seeds: 5
      choices:
        catalogue.smoothing: [7, 12, 15]  # from the mean separation of the objects to twice that
        catalogue.core: [0.25, 0.5]  # real catalogues are concentrated towards the observer
        catalogue: [{smoothing: 12, core: 0.25}, {smoothing: 15, core: 0.25}]  # both together
        catalogue.depth: [50, 70]
        catalogue.distance_error: [0.15, 0.21]  # usual for Tully-Fisher and Dn-sigma distances
        catalogue.avoidance: [10, 20]
        catalogue.cosmology.sigma8: [1.1]  # spectra of the time had more power than Planck's

smoke:
  series: {realisations: 100}
  catalogue: {objects: 400, depth: 35, mocks: 8, flows: 1, spacing: 7}
  dependence: {smoothings: [9, 12], cores: [1, 0.25]}
  ensembles:
    series: {seeds: 2, choice_seeds: 0}
    catalogue: {seeds: 1, choice_seeds: 0}

paper:
  least_seeds: null  # every ensemble runs all its `seeds`
  choices_for: all
  catalogue: {flows: 8}
  ensembles:
    catalogue: {seeds: 20, control_seeds: 5}
