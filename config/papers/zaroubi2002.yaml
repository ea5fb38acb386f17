# `default` holds every key; `smoke` and `paper` hold what those scales change.
# Values marked "chosen" are unstated, or illegible in the text that we worked from.
default:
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
    depth: 60  # Mpc/h; chosen. Objects fill this sphere evenly, in place of SEcat's positions.
    avoidance: 15  # degrees either side of the Galactic plane; chosen
    distance_error: 0.19  # of the distance; chosen
    smoothing: 9  # Mpc/h; chosen
    cosmology: {}  # Planck 2018; chosen. Any key of refield.spectra.Cosmology may be set.
    mocks: 30
    spacing: 5  # Mpc/h, between the points of the scatter plots; chosen
  limits:  # on the rms error of the density
    shaded: 0.45
    scatter: 0.2

smoke:
  series: {realisations: 100}
  catalogue: {objects: 400, depth: 35, mocks: 8, spacing: 7}
