"""All that knows of radio interferometry: likelihoods, calibration, scales, the still image and advice."""
