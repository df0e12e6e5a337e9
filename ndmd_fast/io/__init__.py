"""Reading data: `load`. It is imported on first use, so that the command line can list its options without NumPy."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ndmd_fast.io.loading import load

__all__ = ["load"]


def __getattr__(name: str) -> Any:
    if name == "load":
        from ndmd_fast.io.loading import load

        return load
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
