"""Running a method on a model."""
