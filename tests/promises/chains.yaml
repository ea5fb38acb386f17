# Markov chains, whose posterior means and errors are pinned in chains.json. Each has a mock, which
# is drawn with one seed, and a command. The pins come from ten times as many samples.
gibbs:
  mock: gaussian --shape 24,16 --pixel 4Mpc/h
  command: >-
    bandpowers mock/data.fits --noise mock/noise.fits --spectrum mock/spectrum.txt --bins 3
    --periodic --method gibbs --burn-in 20 --out chain.ecsv
  samples: 200
  posterior: {TABLE.amplitude: TABLE.amplitude_error}
lognormal:
  mock: survey --box 120 --grid 6 --galaxies 1000 --bias 1.3
  command: >-
    density mock/counts.fits --completeness mock/completeness.fits --spectrum mock/spectrum.txt
    --periodic --bias 1.3 --out chain.fits
  samples: 100
  posterior: {MEAN: STD, LOG_MEAN: LOG_STD}
real-space:
  mock: &moving survey --box 120 --grid 6 --galaxies 800 --redshift-space --dispersion 150
  command: >-
    density mock/catalogue.fits --spectrum mock/spectrum.txt --box 120 --grid 6 --periodic
    --method real-space --burn-in 10 --out chain.fits
  samples: 60
  posterior: {MEAN: STD}
joint:
  mock: *moving
  command: >-
    density mock/catalogue.fits --spectrum mock/spectrum.txt --box 120 --grid 6 --periodic
    --method joint --burn-in 20 --out chain.fits
  samples: 60
  posterior: {MEAN: STD}
