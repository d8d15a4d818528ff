"""Sampling, validation splits, classifiers and their tuning."""
