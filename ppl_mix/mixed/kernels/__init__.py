"""The moves of the linear and binomial mixed models. Groups are the last axis of their arrays."""
