"""Checks of a fit against replicates of its data. A family supplies the replicates."""
