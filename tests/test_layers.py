"""Imports point down the layers of docs/architecture.md, and never round. Those inside functions count too."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "ndmd_fast"
# From the top. Names that share a layer do not import each other.
LAYERS = [
    "__main__", "cli", "__init__", "survey", "report", "analysis simulate", "fitting", "sky fields", "subject",
    "result io", "inference", "priors", "training", "likelihood", "model", "ops", "kernels", "data",
    "atomic caching errors host terminal version views",
]  # fmt: skip
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer.split()}
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imported(node):
    """The package's modules that a statement imports when it runs; imports for type checkers never do."""
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return set()
    if isinstance(node, ast.Import):
        return {alias.name for alias in node.names} & set(MODULES)
    if isinstance(node, ast.ImportFrom):
        assert not node.level, "imports are absolute"
        names = (f"{node.module}.{alias.name}" for alias in node.names)
        return {name if name in MODULES else node.module for name in names} & set(MODULES)
    return set().union(*map(imported, ast.iter_child_nodes(node)))


IMPORTS = {module: imported(ast.parse(path.read_text(encoding="utf-8"))) for module, path in MODULES.items()}


def place(module):
    return [*module.split("."), "__init__"][1]


def test_imports_point_down():
    pairs = [(module, other) for module, others in IMPORTS.items() for other in others if place(module) != place(other)]
    assert ("ndmd_fast.fitting.subjects", "ndmd_fast.io") in pairs  # one that stands inside a function
    assert [pair for pair in pairs if DEPTH[place(pair[0])] >= DEPTH[place(pair[1])]] == []


def test_no_imports_go_round():
    assert len(list(TopologicalSorter(IMPORTS).static_order())) == len(MODULES)
