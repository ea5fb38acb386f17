"""``refield photons``."""
