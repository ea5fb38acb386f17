"""Selig and Ensslin (2015), A&A 574, A74: denoising, deconvolving and decomposing photons."""
