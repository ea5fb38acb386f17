"""How radial velocities trace a linear flow."""
