# Used only with `--software-deployment-method conda`, from the checkout. Conda reads a copy of
# this file in .snakemake/conda/, so ../.. is the checkout.
channels: [conda-forge]
dependencies:
  - python=3.11  # The newest has no wheels for some dependencies.
  - pip
  - pip: [-c ../../constraints.txt, ../..]
