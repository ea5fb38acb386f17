"""``refield bandpowers``."""
