"""Kitaura and Ensslin (2008), MNRAS 389, 497: solvers, estimators and Gibbs samplers."""
