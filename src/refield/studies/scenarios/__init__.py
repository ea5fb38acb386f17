"""The mocks that a study can name."""
