"""``refield shear``."""
