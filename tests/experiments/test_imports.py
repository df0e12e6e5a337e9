"""The experiments show what a user can do, so they use only what a user may rely on."""

import ast
import importlib
from pathlib import Path

PUBLIC = {"ndmd_fast", *(f"ndmd_fast.{name}" for name in ("analysis", "simulate", "ops", "training", "likelihood"))}
ALIASES = {"nd": "ndmd_fast"} | {name: f"ndmd_fast.{name}" for name in ("analysis", "simulate", "ops")}


def names_used(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("ndmd_fast"):
            yield from ((node.module, alias.name) for alias in node.names)
        elif isinstance(node, ast.Attribute) and getattr(node.value, "id", None) in ALIASES:
            yield ALIASES[node.value.id], node.attr


def is_public(module, name):
    exported = [*importlib.import_module(module).__all__, "__version__"] if module in PUBLIC else []
    return name in exported or f"{module}.{name}" in PUBLIC


def test_the_experiments_use_only_public_names():
    scripts = (Path(__file__).parents[2] / "experiments").rglob("*.py")
    used = {pair for script in scripts for pair in names_used(script.read_text(encoding="utf-8"))}
    assert ("ndmd_fast.training", "train") in used
    assert [pair for pair in used if not is_public(*pair)] == []
