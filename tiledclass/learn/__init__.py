"""Sampling, classifiers and their tuning."""
