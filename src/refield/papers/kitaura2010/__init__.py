"""Kitaura, Jasche and Metcalf (2010), MNRAS 403, 589: the Poisson-lognormal filter."""
