"""Simulated trials: generate, cut, test. Trials go through in batches, as flat arrays."""
