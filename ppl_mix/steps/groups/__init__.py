"""The engine for graphs whose latent variables fall into small independent groups."""
