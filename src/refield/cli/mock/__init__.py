"""Simulate data for the other commands, with their truth."""
