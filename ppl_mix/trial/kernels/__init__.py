"""The moves of the trial model's sampler.

Every move accepts on one density, in `likelihood`, from which all indicators and all classes of
strength and size are summed out. A vector's 16 lanes are the classes, so the code reads as if it
were written for one sample and one class. docs/algorithms.md explains the sampler as a whole.
"""
