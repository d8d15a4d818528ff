"""Haralick texture."""
