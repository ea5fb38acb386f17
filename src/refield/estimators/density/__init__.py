"""The density from counts of galaxies."""
