"""Samplers. They know no subject."""
