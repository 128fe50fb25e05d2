"""The model of repeated measures (MMRM), whose residuals are correlated within a subject."""
