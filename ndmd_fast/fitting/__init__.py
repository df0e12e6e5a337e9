"""`fit`, and for each data type the module that sets a fit up and judges it."""

from ndmd_fast.fitting.fit import fit

__all__ = ["fit"]
