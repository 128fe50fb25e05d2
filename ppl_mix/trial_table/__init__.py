"""A whole trial's table of counts, as the model and the classical rules both read it.

It is sorted into samples, wells and features, under the study's batches, known negatives and rules
of exclusion, and is checked for slips. Nothing here knows of a model or a fit.
"""
