"""Grids and spheres, with their harmonic transforms."""

from refield.support.threads import shield_ducc

shield_ducc()
