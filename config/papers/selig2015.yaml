# `default` holds every key; `smoke` and `paper` hold what those scales change.
# Fluxes are in counts at the mean exposure.
# "The authors' code" is Marco Selig's D3PO, github.com/information-field-theory/d3po at commit
# 3086e71. Its demo is a 100^2 image, which is not the paper's mock.
default:
  least_seeds: 4  # an ensemble stops once its verdicts are plain, but has at least this many mocks
  choices_for: headline  # the claims for which the ensembles' `choices` are varied: headline or all
  image:
    pixels: 320
    pixel: 0.1  # arcmin
    psf: 0.2  # FWHM, arcmin
    support: 11  # of the PSF, in pixels; an even number is rounded up
    # The paper states none of the following.
    # The k of eq. 61 counts cycles in this length, in arcmin. Only with the side of the image does
    # the spectrum meet the noise near 0.4 / arcmin, as in Fig. 6. With 1, s would scatter by 3.
    wavenumber_unit: 32
    diffuse: 10  # the mean in a pixel; Table 2's errors of 14% at eta = 1 suggest 10 to 20
    # The demo has about 15 sources above 300 counts, as eta = 5e-4 gives, and none above 4000.
    # The next two values give the paper's usual errors, and the ensembles vary both.
    eta: 1.0e-4  # every pixel's source is drawn from the prior, with beta = 3/2 and this eta
    brightest: 3.0e+4  # where that distribution is cut off
    faintest: 0  # fainter sources are left out
  line:
    pixels: 1024
    sources: 5
    # The paper states none of the following.
    psf: 8  # FWHM, pixels
    diffuse: 20
    fluxes: [200, 2000]
  priors: {alpha: 1, q: 1.0e-12, sigma: 10, beta: 1.5, eta: 1.0e-4}
  # The algorithm of section 3.4. Of these values, the paper gives only the starting slopes.
  scheme:
    cycles: 8  # "several"; eq. 37 goes on losing power for dozens
    settled: 0.01  # converged, if the last cycle changed the diffuse flux by less than this share
    unit: 1  # the counts in the paper's unit of flux: that of `priors.eta`, and the start of e^u
    coarse: 6  # the band limit of step 2, in cycles across the image
    map_slope: -2  # the starting spectrum is k to this power
    gibbs_slope: -2  # the same for Gibbs
    map_cycles: 2  # Gibbs starts with this many cycles without uncertainties, as the authors' code
    # False iterates eq. 53 as printed. That has the same fixed point, but hardly moves the bands
    # that noise dominates.
    accelerated: true
    # Gibbs has converged only once no band's ln P changes by more. The authors' demo allows 5% of
    # ln P, which is about 1.
    spectrum_settled: 0.1
    rescaled: true  # descend in units of each variable's uncertainty; false stalls
    steps: 15  # at most, in one descent
    # The same for the point-like field. More steps change only beta near 1 and eta near 1, where
    # it then takes over more of the diffuse flux than in Table 2.
    point_steps: 2
    tolerance: 1  # a descent ends once a step lowers the potential by less
    probes: 2  # in each cycle of Gibbs
  weak_sigma: 1000  # Fig. 6b
  probes: 24  # for the final uncertainties; not stated
  blurs: 10  # the N of eq. 60, which is not stated; we average over n = 1 ... N
  sweep:
    sigma: [1, 10, 100, 1000, null]  # null: no smoothness prior
    beta: [1, 1.25, 1.5, 1.75, 2]
    eta: [1.0e-6, 1.0e-4, 1.0e-2, 1]
    full: false  # every combination, or else one parameter at a time around `priors`
    max_cycles: 40  # a fit goes on until it has converged, or is listed as not converged;
    # at beta = 1 it stops after `scheme.cycles`
  # Not in the paper: source lists from the default settings, with sources between pixels.
  detection:
    pixels: 128
    mocks: 6
    empty_mocks: 3
    sources: 40  # in each mock, uniform in log flux between the outer edges
    edges: [15, 30, 60, 120, 300, 1000, 3000]
    probes: 8
  ensembles:
    images:
      seeds: 10
      control_seeds: 2
      choice_seeds: 3
      choices:
        image.diffuse: [5, 20]
        image.brightest: [1.0e+4, 1.0e+5]
        scheme.cycles: [16]
        scheme.unit: [0.5, 2]  # it sets how bright a source must be to be seeded
      corners:
        - {image.eta: 5.0e-4, image.brightest: 1.0e+4}  # sources like those of the authors' demo
        # For Figs. 6 and 7: ten times the exposure, and no sources near the limit of detection.
        # Gibbs starts from a MAP solution, as the authors' guide suggests, and stops by their rule.
        - image: {diffuse: 100, eta: 1.0e-3, brightest: 3.0e+5, faintest: 500}
          scheme: {unit: 1.5, cycles: 4, map_cycles: 8, accelerated: false, spectrum_settled: 1}
    parameters:
      seeds: 6
      control_seeds: 2
      # The same waves on fewer pixels: the diffuse errors are about twice those of the figures.
      smaller: {image.pixels: 128, image.wavenumber_unit: 12.8}
      full_size_seeds: 0
      choice_seeds: 5
      choices:
        image.eta: [5.0e-4]  # as in the authors' demo
        image.brightest: [1.0e+5]
        scheme.cycles: [12]
        scheme.unit: [2]
      corners:
        # Many sources that a steep prior would miss.
        - {image.eta: 2.0e-3, image.brightest: 1.0e+4, scheme.unit: 0.5}
        - {image.eta: 2.0e-3, image.faintest: 100, image.diffuse: 20, scheme.unit: 0.7}
    lines:
      seeds: 40
      least_seeds: 20
      choices:
        line.fluxes: [[50, 500], [1000, 10000]]

smoke:
  image: {pixels: 64, wavenumber_unit: 6.4, diffuse: 20, eta: 1.0e-3, brightest: 2.0e+3}
  line: {pixels: 256, sources: 3}
  probes: 4
  sweep: {sigma: [10, 1000], beta: [1.25, 1.5], eta: [1.0e-4, 1.0e-2]}
  detection: {pixels: 48, mocks: 2, empty_mocks: 1, sources: 8, probes: 4}
  ensembles:
    images: &once {seeds: 1, choice_seeds: 0, full_size_seeds: 0, smaller: null}
    parameters: *once
    lines: *once

paper:
  least_seeds: null  # every ensemble runs all its `seeds`
  choices_for: all
  sweep: {full: true}
  detection: {mocks: 30, empty_mocks: 15}
