"""Systems as Equinox modules, and conversions between them."""
