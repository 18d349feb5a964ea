"""Optimisation from noisy values alone."""
