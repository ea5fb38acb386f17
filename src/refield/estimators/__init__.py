"""Reconstruction methods: one package for each kind of data, one method to a file."""
