"""The options of `load`, and how messages spell them."""

from dataclasses import dataclass, fields
from typing import Any

from ndmd_fast.errors import InputError


def spelled(name: str, value: Any = ...) -> str:
    """An option as Python and the command line take it: `date_order='dmy' (--date-order dmy)`."""
    flag = "--" + name.replace("_", "-")
    if value is ...:
        return f"{name}= ({flag})"
    if isinstance(value, bool):
        return f"{name}={value} ({flag if value else '--no-' + flag[2:]})"
    word = str(value)
    return f"{name}={value!r} ({flag} {word if word.replace('_', '').isalnum() else repr(word)})"


@dataclass(frozen=True, kw_only=True)
class Options:
    """Every keyword of `load`, which describes them. None means "find out from the data"."""

    target: str | None = None
    merge_channels: bool = False

    def given(self) -> dict[str, Any]:
        return {field.name: value for field in fields(self) if (value := getattr(self, field.name)) is not field.default}

    def allow_only(self, kind: str, *names: str) -> None:
        """Refuse an option that would otherwise be ignored."""
        for name in self.given():
            if name not in names:
                raise InputError(f"{spelled(name)} does not apply to {kind}; leave it out")
