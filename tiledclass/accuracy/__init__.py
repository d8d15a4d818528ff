"""Splits of the labels, and the figures that measure a map."""
