# Change any key for one run with `--config key=value` or `--configfile mine.yaml`.
# A paper's own keys are explained in papers/<paper>.yaml, and are set under its name:
#   horowitz2019: {epsilon: 1e-6}

# smoke: tiny grids, to see that everything runs. default: every claim, with the costliest maps
# smaller, fewer mocks, and unstated choices varied only for the headline claims. paper: all in full.
scale: default

# Each job draws from a stream that depends on this and on the job's name alone.
seed: 2026

# The number of mocks on which every claim is judged. With null, each experiment has its own.
seeds: null

# The widths and fonts of the figures: mnras, aa, jcap or apj; a Matplotlib style or its file; or a
# list of these, of which the last has the last word.
style: []

# The folder that receives <scale>/.
results: results

# The papers to build and report on; all of them if this is left out. Naming only some also
# leaves the calibration (calibration.yaml) out of the report.
# papers: [horowitz2019]

# A block `sweep` describes the target of that name. See sweeps/ for examples.
