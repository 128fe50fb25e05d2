"""Linear and generalised linear mixed models, written as in lme4."""
