"""Descriptive estimates. None is adjusted for the sequential design."""
