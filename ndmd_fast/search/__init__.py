"""Finding the spectrum and modes of a linear-Gaussian problem. Nothing here knows what was measured."""
