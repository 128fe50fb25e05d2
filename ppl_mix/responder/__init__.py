"""The responder model: who responded to one antigen, and in which cell subsets."""
