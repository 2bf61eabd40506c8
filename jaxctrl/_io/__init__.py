"""Model files and converters."""
