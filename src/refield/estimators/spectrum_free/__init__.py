"""Estimators that need no spectrum."""
