"""A finished fit: evaluating it, saving it and opening it again."""

from ndmd_fast.result.result import Result, open_result

__all__ = ["Result", "open_result"]
