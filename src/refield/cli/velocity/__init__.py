"""``refield velocity``."""
