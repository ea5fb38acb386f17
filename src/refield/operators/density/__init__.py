"""How galaxies trace a density."""
