"""The sampler for any family of outcomes and any number of crossed or nested blocks."""
