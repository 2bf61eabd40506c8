"""Minimal and reduced models."""
