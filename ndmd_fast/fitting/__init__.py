"""`fit`: check the options, pick the subject, search, refine and conclude."""

from ndmd_fast.fitting.fit import fit

__all__ = ["fit"]
