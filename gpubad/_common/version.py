"""The package version; the build reads it from here."""

__version__ = "0.4.0"
