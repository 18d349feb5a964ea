"""The library's version. The package's metadata reads it from here."""

__version__ = "0.3.0"
