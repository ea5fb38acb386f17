"""Density and flow from radial peculiar velocities."""
