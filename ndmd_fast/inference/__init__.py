"""Samplers, linear solvers, the search for lines, and kriging. They know no subject."""
