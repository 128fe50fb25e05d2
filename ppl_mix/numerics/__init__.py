"""Numba building blocks that work on plain arrays, and know nothing of PyMC or pandas."""
