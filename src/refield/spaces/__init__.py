"""Grids and spheres, with their harmonic transforms."""
