# `default` holds every key; `smoke` and `paper` hold what those scales change.
default:
  universe:
    box: 500  # Mpc/h
    grids: [128, 64, 32]  # cells a side; the paper has 256, 128 and 64
    cosmology:
      h: 0.73
      omega_matter: 0.24
      spectral_index: 1.0
      # The paper states none of the following.
      omega_baryon: 0.042
      sigma8: 0.9
      neutrino_mass: 0
  # A particle-mesh run stands in for the Millennium simulation.
  gravity:
    refinement: 2  # particles, and force cells, along the side of a cell of the finest grid
    steps: 10
  # In its place, your own periodic box: a cube of delta or density (FITS or npy; the finest grid
  # or a multiple), a table of x y z in Mpc/h, or a Gadget snapshot. Set `universe` to match.
  snapshot: null
  # The paper only draws its selections. Ours are exp(-r / r0), with r0 set by these numbers.
  galaxies:
    uniform: 1000000
    soft: 350961
    steep: 123679
    bias: 0.8  # Fig. 2a: galaxies go as (1 + delta)^bias, in place of a semi-analytic catalogue
  solving:
    solver: newton-cg  # the paper's scheme is nonlinear-krylov; both reach the same maps
    tolerance: 1.0e-3  # the relative error of a map
    samples: 30  # in each of two chains, for the posterior mean, which is not in the paper
  slab: {centre: 176, thickness: 30}  # Mpc/h, along y

smoke:
  universe: {box: 125, grids: [24, 12, 6]}
  galaxies: {uniform: 15625, soft: 5484, steep: 1932}  # the same densities
  solving: {samples: 10}
  slab: {centre: 44}

paper:
  universe: {grids: [256, 128, 64]}
