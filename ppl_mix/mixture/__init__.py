"""Finite mixtures of normal distributions, or of known densities."""
