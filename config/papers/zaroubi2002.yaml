# `default` holds every key; `smoke` and `paper` hold what those scales change.
# Values marked "chosen" are unstated, or illegible in the text that we worked from.
# We found no public code of this paper, and no copy of its catalogue SEcat, which joins SFI and ENEAR.
# The mock's numbers come from these papers on the same or like data. It may have used others.
#   [1] da Costa et al. 2000, astro-ph/9912225: ENEAR is limited in magnitude, and probes flows to 6000 km/s.
#   [2] Sarkar, Feldman and Watkins, astro-ph/0607426: SFI, ENEAR and their like have an effective depth of 4000 km/s.
#   [3] Zaroubi, Hoffman and Dekel 1999, astro-ph/9810279: maps from Mark III, smoothed over 12, 9 and 5 Mpc/h.
#   [4] Dekel et al. 1999, astro-ph/9812197: Mark III needs a smoothing of 10 to 12 Mpc/h to reach 60 Mpc/h.
#   [5] Freudling et al. 1999, astro-ph/9904118, with Zaroubi: SFI gives sigma8 Omega^0.6 = 0.82 +- 0.12,
#       and Omega n^2 (h / 0.6)^1.3 = 0.58 for flat models. Planck 2018 has half of that amplitude.
#   [6] Zaroubi et al. 1997, astro-ph/9610226: Mark III gives sigma8 Omega^0.6 = 0.88 +- 0.15.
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
    depth: 60  # Mpc/h; chosen after [1] and [4]. Objects fill this sphere, in place of SEcat's positions.
    # The share of the depth out to which objects are spread evenly; beyond, they thin out as 1/r^2.
    # The paper calls SEcat's selection uniform, out to a radius that is illegible.
    core: 0.5  # chosen to put the median distance at 40 Mpc/h [2]
    avoidance: 15  # degrees either side of the Galactic plane; chosen
    distance_error: 0.19  # of the distance; chosen
    smoothing: 12  # Mpc/h; chosen after [3] and [4]
    # Chosen: the fit to SFI [5], with sigma8 = 1.14. Any key of refield.spectra.Cosmology may be set.
    cosmology: {omega_matter: 0.58, h: 0.6, spectral_index: 1, amplitude: 2.45e-9}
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
      corners:
        # UMV carries the least noise into the gap.
        - {series.added_noise: 0.03, series.correlation_length: 30}
      choice_seeds: 20
    catalogue:
      seeds: 10
      least_seeds: 6
      control_seeds: 10
      choice_seeds: 5
      choices:
        catalogue.smoothing: [9, 15]
        catalogue.core: [0.25, 1]
        catalogue.depth: [50, 70]
        catalogue.distance_error: [0.15, 0.21]  # usual for Tully-Fisher and Dn-sigma distances
        catalogue.avoidance: [10, 20]
        catalogue.cosmology:
          - &planck {omega_matter: 0.3152, h: 0.6736, spectral_index: 0.9649, amplitude: 2.1e-9}
      corners:
        # The least noise, with the amplitude at the upper end of [6].
        - catalogue.smoothing: 15
          catalogue.depth: 50
          catalogue.distance_error: 0.15
          catalogue.avoidance: 10
          catalogue.cosmology.sigma8: 1.43
        # The most noise, with today's spectrum.
        - catalogue.smoothing: 9
          catalogue.depth: 70
          catalogue.distance_error: 0.21
          catalogue.cosmology: *planck

smoke:
  series: {realisations: 100}
  catalogue: {objects: 400, depth: 35, smoothing: 9, mocks: 8, flows: 1, spacing: 7}
  dependence: {smoothings: [9, 12], cores: [1, 0.25]}
  ensembles:
    series: {seeds: 2, choice_seeds: 0}
    catalogue: {seeds: 1, choice_seeds: 0}

paper:
  least_seeds: null  # every ensemble runs all its `seeds`
  choices_for: all
  catalogue: {flows: 8}
  ensembles:
    catalogue: {seeds: 20}
