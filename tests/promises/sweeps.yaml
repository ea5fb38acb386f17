# Sweeps whose rows are pinned in pins.json, each of one realisation.
gaussian:
  mock: {name: gaussian, grid: 12, noise: 0.4, uneven: 2, scale: 2}
  estimators:
    - {name: [wiener, umv, cobe, tikhonov], samples: 2}
    - {name: wiener, solver: steepest-descent, tolerance: 1e-3, form: signal}
    - {name: umv, regularisation: added-noise, strength: 0.1}
    - {name: maxent, alpha: 2}
    - messenger
    - band-powers
    - {name: band-powers, bands: 2, spacing: logarithmic, method: [simulations, pseudo], draws: 30}
    - {name: gibbs, bands: 2, samples: 6, burn_in: 2}
maps:
  mock:
    - {name: gaussian, dimensions: 1, beam: 2, periodic: false}
    - {name: gaussian, nside: 4, beam: 1, uneven: 2}
    - {name: cmb, grid: 12, periodic: false}
    - {name: cmb, grid: 12, polarised: true, noise: 0.5}
    - {name: cmb, nside: 4}
  assume: {noise_factor: [1, 1.5]}
  estimators: {name: wiener, samples: 2}
shear:
  mock:
    - {name: shear, grid: 12, periodic: false}
    - {name: shear, nside: 4, noise: 0.0003}
    - {name: shear-catalogue, grid: 12}
  estimators:
    - {name: wiener, samples: 2}
    - {name: kaiser-squires, samples: 2, smoothing: 5}
    - {name: band-powers, bands: 2, method: exact}
galaxies:
  mock:
    - {name: galaxies, grid: 6, box: 120, density: 0.002, bias: 1.2}
    - {name: sky-galaxies, nside: 2}
  estimators:
    - {name: wiener, samples: 2}
    - {name: lognormal, samples: [0, 4], burn_in: 5}
    - {name: [gapmap, lognormal-gaussian, cobe, inverse-weighting]}
    - {name: [maxent, maxent-signed, maxent-gaussian, tikhonov, ridge], alpha: 2}
    - {name: richardson-lucy, steps: 3}
redshifts:
  mock: {name: redshifts, truth: nbody, grid: 6, box: 120, density: 0.002}
  estimators: [wiener, {name: real-space, samples: 4, burn_in: 2, smoothing: 8}]
velocities:
  mock: {name: velocities, objects: 50, depth: 20}
  estimators:
    - {name: [wiener, umv]}
    - {name: umv, regularisation: truncation, strength: 10}
    - {name: wiener, tolerance: 1e-4, samples: 3}
series:
  mock: series
  estimators: [wiener, umv, {name: umv, regularisation: signal-to-noise}]
photons:
  mock: {name: photons, grid: 16, sources: 2, background: 1}
  estimators:
    - {name: d3po, method: [map, gibbs], probes: 2}
    - {name: richardson-lucy, steps: 5}
    - {name: maxent, alpha: 0.1}
stokes:
  mock:
    - {name: stokes, nside: 2, noise: 1, knee: 4}
    - {name: stokes, grid: 8, pixel: 20, noise: 10}
  estimators: [wiener, {name: band-powers, method: exact, bands: 2}]
tomography:
  mock: {name: tomography, nside: 2, source_redshifts: [[1]], shape_noise: 0.002}
  estimators: {name: band-powers, method: exact, bands: 1}
wedge:
  mock: {name: wedge, truth: lognormal, galaxies: 600, grid: 6}
  estimators: [lognormal, {name: joint, samples: 4, burn_in: 2}]
photon-events:
  mock: {name: photon-events, grid: 24, sources: 4, blobs: 0}
  estimators: {name: d3po, probes: 2}
