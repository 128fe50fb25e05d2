"""Maximum likelihood for the responder models: E-steps, M-step and marginal likelihood."""
