"""Reading data: `load`."""

from ndmd_fast.io.loading import load

__all__ = ["load"]
