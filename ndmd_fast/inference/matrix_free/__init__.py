"""A matrix-free search for the spectrum and the modes, for data that are not visibilities."""
