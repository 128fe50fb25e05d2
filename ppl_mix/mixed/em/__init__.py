"""The engines and EM problems of the mixed models."""
