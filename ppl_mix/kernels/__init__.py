"""Numba functions on arrays. They know nothing of PyMC or pandas."""
