"""Distributions and priors that several model families use, as parts of a PyMC graph."""
