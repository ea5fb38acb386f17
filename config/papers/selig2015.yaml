# `default` holds every key; `smoke` and `paper` hold what those scales change.
# Fluxes, and eta, are in counts at the mean exposure.
default:
  image:
    pixels: 320
    pixel: 0.1  # arcmin
    psf: 0.2  # FWHM, arcmin
    # The paper states none of the following.
    # The k of eq. 61 counts cycles in this length, in arcmin. Only with the side of the image does
    # the spectrum meet the noise near 0.4 / arcmin, as in Fig. 6. With 1, s would scatter by 3.
    wavenumber_unit: 32
    diffuse: 10  # the mean in a pixel; Table 2's errors of 14% at eta = 1 suggest 10 to 20
    eta: 1.0e-4  # every pixel's source is drawn from the prior, with beta = 3/2 and this eta
    brightest: 1.0e+4  # where that distribution is cut off
  line:
    pixels: 1024
    sources: 5
    # The paper states none of the following.
    psf: 8  # FWHM, pixels
    diffuse: 20
    fluxes: [200, 2000]
  priors: {alpha: 1, q: 1.0e-12, sigma: 10, beta: 1.5, eta: 1.0e-4}
  weak_sigma: 1000  # Fig. 6b
  probes: 24  # not stated
  blurs: 10  # the N of eq. 60, which is not stated
  sweep:
    sigma: [1, 10, 100, 1000, null]  # null: no smoothness prior
    beta: [1, 1.25, 1.5, 1.75, 2]
    eta: [1.0e-6, 1.0e-4, 1.0e-2, 1]
    full: false  # every combination, or else one parameter at a time around `priors`
    max_cycles: 30  # a fit that needs more is listed as not converged
  # Not in the paper: source lists from the default settings, with sources between pixels.
  detection:
    pixels: 128
    mocks: 12
    empty_mocks: 6
    sources: 40  # in each mock, uniform in log flux between the outer edges
    edges: [15, 30, 60, 120, 300, 1000, 3000]
    probes: 8

smoke:
  image: {pixels: 48, wavenumber_unit: 4.8, eta: 1.0e-3, brightest: 2.0e+3}
  line: {pixels: 256, sources: 3}
  probes: 4
  sweep: {sigma: [10, 1000], beta: [1.25, 1.5], eta: [1.0e-4, 1.0e-2]}
  detection: {pixels: 48, mocks: 2, empty_mocks: 1, sources: 8, probes: 4}

paper:
  sweep: {full: true}
  detection: {mocks: 30, empty_mocks: 15}
