"""The public surface of ndmd_fast as plain data. `python surface.py > COMMIT.json` records that of a release."""

import argparse
import dataclasses
import enum
import importlib
import inspect
import json

MODULES = ("", ".analysis", ".simulate", ".report", ".ops", ".training", ".likelihood")


def parameters(function):
    """Name -> [position, or None if it has none; the default's repr, or None if it is required]."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return {}
    return {
        each.name: [
            position if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD) else None,
            None if each.default is each.empty else repr(each.default).split(" at 0x")[0],
        ]
        for position, each in enumerate(found)
        if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD) and not each.name.startswith("_")
    }


def names():
    """Every public function, class, method and attribute, with its parameters."""
    found = {}
    for suffix in MODULES:
        module = importlib.import_module(f"ndmd_fast{suffix}")
        for name in module.__all__:
            value, path = getattr(module, name), f"ndmd_fast{suffix}.{name}"
            is_class = inspect.isclass(value)
            found[path] = (
                parameters(value) if callable(value) and not (is_class and issubclass(value, enum.Enum)) else {}
            )
            if is_class:
                ours = [base for base in value.__mro__ if base.__module__.startswith("ndmd_fast")]
                members = {member for base in ours for member in vars(base)}
                members |= (
                    {field.name for field in dataclasses.fields(value)} if dataclasses.is_dataclass(value) else set()
                )
                for member in sorted(member for member in members if not member.startswith("_")):
                    held = getattr(value, member, None)
                    found[f"{path}.{member}"] = parameters(held) if inspect.isroutine(held) else {}
    return found


def commands():
    """Command -> flag or positional argument -> [how many values it takes, whether it is required, its choices]."""
    from ndmd_fast.cli.parser import build_parser

    (subparsers,) = (action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction))
    return {
        name: {
            flag: [action.nargs, action.required, action.choices and list(action.choices)]
            for action in parser._actions
            for flag in action.option_strings or [action.dest]
        }
        for name, parser in subparsers.choices.items()
    }


if __name__ == "__main__":
    sections = []
    for title, entries in (("names", names()), ("commands", commands())):
        lines = ",\n".join(f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        sections.append(f'"{title}": {{\n{lines}\n}}')
    print("{\n" + ",\n".join(sections) + "\n}")
