# The target `real`. Set any key under `real:`, as in --config 'real={folder: /data/refield}'.

default:
  # A folder with the files of src/refield/real/sources.tsv, which is only read. Without one, they
  # are downloaded from <address>/<repository>/<commit>/<path> into <results>/downloads.
  folder: null
  address: https://raw.githubusercontent.com

  # All other keys are options of the commands; null is the command's own default.
  # `twins` is --validate. Each costs one more fit, and null leaves them out.
  wmap:
    twins: 20
    samples: 50
    bins: [2, 10, 20, 30, 45, 64]  # Above l = 2 nside the degraded map is aliased.
    probes: null
    tolerance: null
  cosmos:
    twins: 20
    smoothing_arcmin: 1.16  # Four pixels, for Kaiser-Squires alone.
    samples: 50
  cosmicflows:
    twins: 20
    max_cz: 15000  # km/s
    radius: 90  # Mpc/h
    grid: 30
  two_mrs:
    twins: 4
    box: 240  # Mpc/h
    grid: 40
    samples: 100
    burn_in: 25
    bias: 1.2  # A power law.
  two_mrs_spectrum:  # What differs from the map's run.
    twins: 4
    grid: 24
    samples: 300
    bins: [0.02, 0.06, 0.1, 0.14, 0.18, 0.24, 0.31]  # h/Mpc
  fermi:
    twins: 6
    probes: 32
    tolerance: 0.1

smoke:
  wmap: {twins: 4, samples: 3, probes: 2, tolerance: 0.01}
  cosmos: {twins: 4, samples: 3}
  cosmicflows: {twins: 4, max_cz: 4000, radius: 40, grid: 10}
  two_mrs: {twins: 4, grid: 16, samples: 10, burn_in: 10}
  two_mrs_spectrum: {twins: null, grid: 10, samples: 8, bins: [0.02, 0.07, 0.13]}
  fermi: {twins: null, probes: 0, tolerance: 1}

paper:
  wmap: {samples: 200}
  cosmos: {samples: 200}
  cosmicflows: {grid: 40}
  two_mrs: {grid: 64, samples: 400}
  two_mrs_spectrum: {samples: 1000}
