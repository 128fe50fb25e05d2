"""Declarations of models, their priors and their PyMC graphs."""
