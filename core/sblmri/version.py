"""The release. The build takes its number from here."""

__version__ = "0.2.0"
