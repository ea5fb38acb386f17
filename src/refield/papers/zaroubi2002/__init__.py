"""Zaroubi (2002), MNRAS 331, 901: the unbiased minimal variance estimator."""
