"""The moves of the trial model's sampler.

Every move is a Metropolis step on one density, in which the three levels of indicators and the
sizes of the responses are summed out. A move changes the state in place, has `likelihood.evaluate`
bring the cached terms up to date, and undoes both where it is refused. Samples are the last axis
of every array, so the innermost loops run over samples in vector instructions.
"""
