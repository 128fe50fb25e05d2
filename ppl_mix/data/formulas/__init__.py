"""Formulas in R's notation, which are read and evaluated without running any code."""
