"""Segmentation that no tiling changes, and the description of its objects."""
