"""The fast recipe's search: find the spectrum by linear-Gaussian solves, so that training only has to polish."""
