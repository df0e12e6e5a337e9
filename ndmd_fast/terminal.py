"""Text that suits the stream it goes to: a terminal, a notebook or a log, in any encoding."""

import sys
from typing import Any

_SPELT_OUT = {"χ": "chi", "²": "2", "σ": "sigma", "ω": "omega", "α": "alpha", "β": "beta", "λ": "lambda", "µ": "u"}
_SPELT_OUT |= {"μ": "u", "±": "+/-", "×": "x", "−": "-", "°": "deg", "∞": "inf", "³": "3", "₂": "2", "…": "..."}


def redraws(stream: Any) -> bool:
    """Whether a carriage return starts the line afresh. Notebooks honour it, though they are no terminals."""
    return type(stream).__module__.startswith(("ipykernel", "google.colab")) or bool(getattr(stream, "isatty", bool)())


def encodable(text: str, stream: Any = None) -> str:
    """The text, with what the stream (by default, standard output) cannot encode spelt out or escaped."""
    encoding = getattr(stream or sys.stdout, "encoding", None) or "utf-8"

    def spelt(letter: str) -> str:
        escaped = letter.encode(encoding, "backslashreplace").decode(encoding)
        return letter if escaped == letter else _SPELT_OUT.get(letter, escaped)

    return "".join(map(spelt, text))
