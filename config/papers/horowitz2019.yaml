# `default` holds every key; `smoke` and `paper` hold what those scales change.
# "Ours" marks a value that the paper does not state.
default:
  epsilon: 0.1  # the change in chi^2 at which a solve stops
  density:  # the shear has the same field, mask and noise
    pixels: 512
    box: 1380  # Mpc/h
    knee: 1.0  # h/Mpc; the unit of k in eq. 3.1 (ours: the paper calls the spectrum blue)
    noise: [0.05, 1.5]  # ours: at the left and right edges, in standard deviations of the field
    stars: 60  # ours
    bands: 20  # ours
    rows: 5  # ours: rows of the Fisher matrix that are simulated, not interpolated; null for all
  small:
    pixels: 64
    box: 1380
    knee: 1.0
    noise: [0.05, 1.5]
    stars: 60
    bands: 8
    rows: null
  sizes: [64, 128, 256, 512, 1024]  # Fig. 3
  realisations: 10  # ours: what one realisation is compared with
  noisy_variance: 1.5  # Fig. 7, in variances of the field
  mocks: 200  # for the table of pulls
  b_share: 1.0e-5  # the power of B over that of E
  cmb:
    pixels: 512
    degrees: 10
    depth: 6  # uK arcmin
    lmax: 4000  # ours
    hole: 0.3  # ours: its side over that of the map
    padding: 0.25  # ours: the gap that keeps opposite edges apart, over the map's side
    tight_epsilon: 1.0e-4  # appendix B
    max_iterations: 1500  # ours: the cap on each L-BFGS and messenger run
    snapshots: [10, 100]  # ours: early iterations for Figs. 12 and 13
    bands: 20  # ours
    cooling: 0.75  # ours: the messenger's factor from stage to stage
    # Ours: the relative change of the map that ends a stage. The fastest of these counts.
    stage_tolerances: [1.0e-2]

smoke:
  density: {pixels: 48, bands: 6, rows: 4}
  small: {pixels: 24, bands: 4}
  sizes: [16, 32, 64]
  realisations: 3
  mocks: 20
  cmb: {pixels: 48, degrees: 3, lmax: 2000, bands: 6, max_iterations: 600, snapshots: [3, 10]}

paper:
  density: {rows: null}
  realisations: 50
  mocks: 1000
  cmb: {max_iterations: 8000, stage_tolerances: [1.0e-2, 1.0e-4]}
