"""Compact sources: one Bayesian model of the source and the instrument (`model`), sampled by many chains (`stages`)."""
