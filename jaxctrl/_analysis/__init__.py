"""Responses, poles and norms of systems."""
