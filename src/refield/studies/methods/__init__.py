"""Thin adapters that give every estimator one form. Their keywords are a study's options."""
