"""The manual's examples run, its commands parse and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest

from ndmd_fast.cli.parser import build_parser

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^(?P<indent> *)```(?P<kind>[^\n]*)\n(?P<body>.*?)^(?P=indent)```", re.MULTILINE | re.DOTALL)
SKETCH = 'python title="sketch"'


def blocks(page, *kinds):
    """The page's fenced blocks of these kinds, padded so that an error names the page's own line."""
    text = page.read_text(encoding="utf-8")
    return [
        "\n" * text.count("\n", 0, match.start("body")) + re.sub(f"(?m)^{match['indent']}", "", match["body"])
        for match in FENCE.finditer(text)
        if match["kind"].strip() in kinds
    ]


def pages_with(*kinds):
    return pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, *kinds)], ids=lambda page: page.name)


@pages_with("python")
def test_examples_run_in_order_in_an_empty_folder(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), namespace)


@pages_with(SKETCH)
def test_sketches_are_valid_python(page):
    for block in blocks(page, SKETCH):
        compile(block, str(page), "exec")


def test_commands_use_only_flags_that_exist():
    text = "\n".join(block for page in PAGES for block in blocks(page, "sh", "bash", "console", "shell", ""))
    commands = re.findall(r"(?m)^(?:\$ )?ndmd ((?!--help|--version).*)", text.replace("\\\n", " "))
    assert commands
    for command in commands:
        try:
            build_parser().parse_args(shlex.split(command, comments=True))
        except SystemExit as stop:
            assert stop.code == 0, f"ndmd {command}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_relative_links_lead_to_files(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", page.read_text(encoding="utf-8")))
    targets = re.findall(r"\]\((?!\w+:)([^)#\s]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
