"""``refield density``."""
