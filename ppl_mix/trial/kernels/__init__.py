"""The moves of the trial model's sampler, and in `pairs` the likelihood of its first stage.

Every move accepts on one density, in `likelihood`, from which all indicators and all classes of
strength and size are summed out. A vector's 16 lanes are the classes, or else a sample's features,
so the code reads as if it were written for one of them. docs/algorithms.md explains the sampler.
"""
