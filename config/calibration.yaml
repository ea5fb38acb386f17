# `default` holds every key; `smoke` and `paper` hold what those scales change.
default:
  effort: 1  # multiplies the realisations of every case
  stop_early: true  # a case ends once its verdict is plain, after `least_realisations`, by default 5
  only: null  # a list of the cases to run; by default all
  jobs: 8
  criteria:
    # An error bar may be off by this share. One from 40 samples adds 2.6% to the rms pull.
    error_margin: 0.05
    bias_margin: 0.1  # of the rms stated error
    fail_sigmas: 3  # a row fails if a statistic lies this far outside these margins
    pass_sigmas: 2  # and passes if none lies further outside than this
    resolution: 0.25  # provided that the rms pull is known to this, at fail_sigmas
  # Each case is written as a sweep is. Set one to null to drop it. The mocks are those on which
  # the commands' defaults are right: flat maps and boxes are not periodic, HEALPix pixels are
  # averages, the mean count and H0 are unknown. An estimator with errors that no case here names
  # gets one, with the mock of its command's first case.
  cases:
    Wiener:
      mock: &flat {name: gaussian, grid: 32, noise: 0.5, uneven: 4, periodic: false}
      estimators: {name: wiener, samples: 40}
      realisations: 12
    Wiener, CMB patch:
      mock: {name: cmb, grid: 32, periodic: false, noise: 30}
      estimators: {name: wiener, samples: 40}
      realisations: 10
    Wiener, sphere:
      mock: {name: gaussian, nside: 8, pixel_window: true, scale: 2, noise: 0.7, uneven: 2}
      estimators: {name: wiener, samples: 40}
      realisations: 12
    Map:
      mock: {name: gaussian, grid: 16, scale: 2, noise: 0.5, uneven: 4, periodic: false}
      estimators: {name: [umv, cobe, tikhonov], samples: 40}
      realisations: 20
    Shear:
      mock: {name: shear, grid: 32, periodic: false}
      estimators:
        - {name: wiener, samples: 40}
        - {name: kaiser-squires, samples: 40, smoothing: 5}
      realisations: 10
    Shear, sphere:
      mock: {name: shear, nside: 8, pixel_window: true, noise: 0.0005}
      estimators: {name: wiener, samples: 40}
      realisations: 10
    Shear catalogue:  # its noise is measured from the galaxies
      mock: {name: shear-catalogue, grid: 24, periodic: false}
      estimators: {name: wiener, samples: 40}
      realisations: 10
    Shear, lognormal:
      mock: {name: shear, truth: lognormal, grid: 24, pixel: 3, periodic: false}
      estimators: {name: lognormal, samples: 50}
      realisations: 12
    Shear, lognormal, sphere:
      mock: {name: shear, truth: lognormal, nside: 8, pixel_window: true, noise: 0.0002, source_redshift: 0.2}
      estimators: {name: lognormal, samples: 50}
      realisations: 8
    Band powers:
      mock: &bands {name: gaussian, grid: 24, scale: 1, noise: 0.5, periodic: false}
      estimators: {name: band-powers, bins: auto, method: [probing, fixed-filter, simulations, exact, pseudo]}
      realisations: 30
    Band powers, sphere:  # from a fiducial that is too high
      mock: {name: gaussian, nside: 8, pixel_window: true, scale: 0.5, noise: 0.5}
      assume: {amplitude_factor: 2}
      estimators: {name: band-powers, bins: auto, method: [auto, fixed-filter]}
      realisations: 30
    Band powers, E and B:
      mock: {name: cmb, polarised: true, grid: 16, noise: 3, beam: 0, periodic: false}
      estimators: {name: band-powers, bins: auto, method: [auto, fixed-filter]}
      realisations: 24
    Parameters:  # from a fiducial that is too high
      mock: *bands
      assume: {amplitude_factor: 2}
      estimators: {name: band-powers, bins: auto, parameters: "amplitude,tilt"}
      realisations: 80
    Stokes maps, hard:
      mock: {name: stokes, nside: 8, noise: 1, knee: 4}
      estimators: {name: wiener, samples: 40}
      realisations: 8
    Stokes spectra, hard:  # most of the map's B is aliased E
      mock: {name: stokes, nside: 8, noise: 0.3, b_share: 0.005, masked: 0.4}
      estimators: &exact {name: band-powers, method: exact, bins: auto}
      realisations: 20
    Gibbs:
      mock: *bands
      estimators: {name: gibbs, bins: auto, samples: 100, burn_in: 20}
      realisations: 30
    Galaxies:
      mock: {name: galaxies, grid: 12, box: 150, density: 0.003, periodic: false, known_mean: false}
      estimators:
        - {name: wiener, samples: 40}
        - {name: lognormal, samples: 100}
      realisations: 10
    Galaxies, sphere:
      mock: {name: sky-galaxies, nside: 8, known_mean: false}
      estimators: {name: lognormal, samples: 60}
      realisations: 10
    Sampled spectrum:  # from one that is twice too high
      mock: {name: galaxies, grid: 12, box: 150, density: 0.005, periodic: false, known_mean: false}
      assume: {amplitude_factor: 2}
      estimators: {name: lognormal, samples: 60, burn_in: 20, sample_spectrum: true, bins: auto}
      realisations: 24
    Joint sampler:
      mock: &moving
        name: redshifts
        grid: 12
        box: 150
        density: 0.003
        periodic: false
        known_mean: false
        dispersion: 150
        dispersion_index: 0.3
        smoothing: 5
      estimators: {name: joint, samples: 50, burn_in: 20}
      realisations: 12
    Velocity sampler:
      mock: *moving
      estimators: {name: real-space, samples: 60, burn_in: 20}
      realisations: 10
    Wedge, hard:
      mock: {name: wedge}
      estimators: {name: joint, samples: 40, burn_in: 20}
      realisations: 8
    Wedge, lognormal:
      mock: {name: wedge, truth: lognormal}
      estimators: {name: joint, samples: 40, burn_in: 20}
      realisations: 10
    Velocities:
      mock: {name: velocities, moduli: true, objects: 200, depth: 40, grid: 10}
      estimators: [wiener, umv]
      realisations: 30
    Velocities, hard:
      mock: {name: velocities, truth: nbody, objects: 400, depth: 50, grid: 8}
      estimators: wiener
      realisations: 30
    Series:
      mock: series
      estimators: [wiener, umv]
      realisations: 50
    Photons:
      mock: {name: photons, grid: 40, faintest: 30}
      estimators: d3po
      realisations: 28
    Photon events, hard:
      mock: {name: photon-events}
      estimators: d3po
      realisations: 28
    Photon events, PSF fitted, hard:
      mock: {name: photon-events}
      assume: {psf_factor: 0.8}
      estimators: {name: d3po, fit_psf: true}
      realisations: 12
    Wiener, noise halved:
      control: true
      mock: *flat
      assume: {noise_factor: 0.5}
      estimators: {name: wiener, samples: 40}
      realisations: 12
    Band powers, noise halved:
      control: true
      mock: *bands
      assume: {noise_factor: 0.5}
      estimators: {name: band-powers, bins: auto}
      realisations: 15

smoke:
  effort: 0.06
  jobs: 1
  cases:
    Wiener: {realisations: 100}  # enough for one verdict besides those of the controls
    Wiener, CMB patch: {mock: {grid: 16}}
    Shear: {mock: {grid: 16}}
    Shear, lognormal: {mock: {grid: 12}, estimators: {samples: 6, burn_in: 5}}
    Shear, lognormal, sphere: {mock: {nside: 2}, estimators: {samples: 6, burn_in: 5}}
    Band powers: {mock: {grid: 12}}
    Band powers, sphere: {mock: {nside: 4}}
    Band powers, E and B: {mock: {grid: 12, noise: 10}}
    Parameters: {mock: {grid: 12}}
    Stokes maps, hard: {mock: {nside: 2}, estimators: {samples: 4}}
    Stokes spectra, hard: {mock: {nside: 2}}
    Gibbs: {mock: {grid: 12}, estimators: {samples: 20, burn_in: 10}}
    Joint sampler: {mock: {grid: 8}, estimators: {samples: 6, burn_in: 5}}
    Wedge, hard: {mock: {grid: 8, refinement: 2}, estimators: {samples: 6, burn_in: 5}}
    Wedge, lognormal: {mock: {grid: 8, refinement: 1}, estimators: {samples: 6, burn_in: 5}}
    Sampled spectrum: {mock: {grid: 8}, estimators: {samples: 6, burn_in: 5, bins: 2}}
    Velocity sampler: {estimators: {samples: 10, burn_in: 5}}
    Velocities, iterative:
      mock: &few {name: velocities, moduli: true, objects: 100, depth: 40, smoothing: 12, grid: 8}
      estimators: {name: wiener, solver: iterative, samples: 4}
      realisations: 8
    Photons: {mock: {grid: 24, sources: 4}}
    Photon events, hard: {mock: {grid: 24, sources: 4, blobs: 0}}
    Photon events, PSF fitted, hard: {mock: {grid: 24, sources: 4, faintest: 1000, blobs: 0}}

paper:
  effort: 3
  stop_early: false
  cases:
    Band powers, E and B: {mock: {noise: 1.5}}
    Gibbs: {estimators: {samples: 150, burn_in: 30}}
    Stokes spectra, flat, hard:
      mock: {name: stokes, grid: 16, pixel: 20, noise: 0.3, b_share: 0.005}
      estimators: *exact
      realisations: 12
    Stokes spectra, CAR, hard:
      mock: {name: stokes, grid: 14, pixel: 300, latitude: -45, beam: 500, noise: 1, knee: 10}
      estimators: {name: band-powers, method: exact, bins: 3}
      realisations: 12
    Splits, hard:  # told twice the true noise
      mock: {name: stokes, grid: 12, pixel: 20, noise: 10, splits: true}
      assume: {noise_factor: 2}
      estimators: *exact
      realisations: 12
    Stokes spectra without solves, hard:  # from a fiducial that is too high
      mock: {name: stokes, nside: 16, fineness: 4, noise: 3, b_share: 0.1}
      assume: {amplitude_factor: 1.5}
      estimators: {name: band-powers, bins: 4, method: [fixed-filter, pseudo]}
      realisations: 8
    Tomography, hard:  # two bins of clustered sources, and holes within pixels; there is no B
      mock: {name: tomography, nside: 8, shape_noise: 0.005, masked: 0.4}
      estimators: {name: band-powers, bins: 2, method: fixed-filter}
      realisations: 24
    Velocities, iterative:  # its errors come from simulations, which are costly
      mock: *few
      estimators: {name: wiener, solver: iterative}
      realisations: 8
    Photons: {estimators: {name: d3po, method: [map, map-gauss, gibbs]}, realisations: 20}
    Photon events, PSF fitted, hard: {realisations: 28}
