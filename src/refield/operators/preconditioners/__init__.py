"""Approximate inverses of the systems that estimators solve."""
