"""Dtypes, input checks, status codes, platform choice and bounded loops."""
