"""The versions of the package and of the files it writes."""

__version__ = "0.1.0"

#: Stored in every result. Raise it, and add a migration, when a stored layout changes.
FORMAT_VERSION = 1
