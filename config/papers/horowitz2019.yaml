# `default` holds every key; `smoke` and `paper` hold what those scales change.
default:
  small:
    pixels: 64
    box: 1380  # Mpc/h
    # The paper states none of the following.
    knee: 0.02  # h/Mpc; the unit of k in eq. 3.1
    noise: [0.05, 1.5]  # at the left and right edges, in standard deviations of the field
    holes: 20
  epsilon: 0.1  # the change in chi^2 at which a solve stops

smoke:
  small: {pixels: 32}
