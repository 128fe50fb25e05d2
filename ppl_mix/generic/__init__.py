"""Our methods for any ``pm.Model``."""
