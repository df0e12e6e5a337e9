"""How a result reaches its display, which lies above it: the package registers the display here."""

from collections.abc import Callable
from typing import Any

_html: Callable[[Any], str] = repr


def register_html(render: Callable[[Any], str]) -> None:
    global _html
    _html = render


def html_of(result: Any) -> str:
    return _html(result)
