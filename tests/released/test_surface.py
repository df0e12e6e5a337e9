"""A program written against a release keeps working. Each JSON file here is one release; never write one again."""

import json
import runpy
from pathlib import Path

import pytest

HERE = Path(__file__).parent
surface = runpy.run_path(str(HERE / "surface.py"))
releases = pytest.mark.parametrize("release", sorted(HERE.glob("*.json")), ids=lambda path: path.stem)


def broken_calls(released, now):
    for name, parameters in released.items():
        if name not in now:
            yield f"{name} is gone"
            continue
        if name == "ndmd_fast.Result":  # only `fit` and `open_result` make one; its attributes have their own entries
            continue
        for parameter, (position, default) in parameters.items():
            if parameter not in now[name]:
                yield f"{name} lost {parameter}"
            elif position not in (None, now[name][parameter][0]):
                yield f"{name} moved {parameter}"
            elif default not in (None, now[name][parameter][1]):
                yield f"{name} changed the default of {parameter}"
        for parameter, (_, default) in now[name].items():
            if parameter not in parameters and default is None:
                yield f"{name} requires the new {parameter}"


def broken_commands(released, now):
    for command, flags in released.items():
        present = now.get(command, {})
        for flag, (count, required, choices) in flags.items():
            if flag not in present:
                yield f"ndmd {command} lost {flag}"
            elif present[flag][0] != count or present[flag][1] > required:
                yield f"ndmd {command} takes {flag} differently"
            elif present[flag][2] and not (choices and set(choices) <= set(present[flag][2])):
                yield f"ndmd {command} narrowed {flag}"
        yield from (
            f"ndmd {command} requires the new {flag}" for flag in present if flag not in flags and present[flag][1]
        )


@releases
def test_every_released_name_and_parameter_stands(release):
    assert list(broken_calls(json.loads(release.read_text())["names"], surface["names"]())) == []


@releases
def test_every_released_command_and_flag_stands(release):
    assert list(broken_commands(json.loads(release.read_text())["commands"], surface["commands"]())) == []


@pytest.mark.parametrize(
    ("now", "complaint"),
    [
        ({}, "f is gone"),
        ({"f": {}}, "f lost a"),
        ({"f": {"a": [1, "1"]}}, "f moved a"),
        ({"f": {"a": [0, None]}}, "f changed the default of a"),
        ({"f": {"a": [0, "1"], "b": [None, None]}}, "f requires the new b"),
    ],
)
def test_each_kind_of_break_is_noticed(now, complaint):
    assert list(broken_calls({"f": {"a": [0, "1"]}}, now)) == [complaint]
