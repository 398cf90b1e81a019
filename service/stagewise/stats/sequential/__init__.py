"""Combining the stages' p-values: boundaries, decisions and conditional error."""
