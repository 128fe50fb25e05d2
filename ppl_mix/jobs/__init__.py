"""Whole analyses: declarations in TOML, and one fit for each group of a table."""
