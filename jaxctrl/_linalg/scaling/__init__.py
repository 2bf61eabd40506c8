"""Scaling by powers of two, which is exact, so that normwise errors are small where it counts."""
