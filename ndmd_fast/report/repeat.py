"""The command or the Python that made a result."""

import inspect
import re
from dataclasses import asdict
from typing import Any

from ndmd_fast.data.measurements import Measurements
from ndmd_fast.fitting import fit
from ndmd_fast.result import Result
from ndmd_fast.training.recipes import Recipe

_STEP = re.compile(r"(average|inflate_sigma|select|deblur)\(.*\)")


def how_to_repeat(result: Result) -> str:
    if command := result.provenance.get("command"):
        return str(command)
    call = f"result = nd.fit({', '.join(['data', *_keywords(result)])})"
    return "\n".join(["import ndmd_fast as nd", "", *_data_lines(result.data), call])


def _data_lines(data: Any) -> list[str]:
    steps = [" ".join(step.split()) for step in data.history]
    loads = [step for step in steps if step.startswith("load(")]
    if len(loads) == 1 and re.match(r"load\(['\"]", steps[0]):
        return [f"data = nd.{steps[0]}", *(f"data = data.{s}" if _STEP.fullmatch(s) else f"# {s}" for s in steps[1:])]
    # Data that did not come from one file are at hand in the result, as they were fitted.
    lines = [
        *(f"# {step}" for step in steps),
        'data = nd.open_result("result.nc").data  # after result.save("result.nc")',
    ]
    if isinstance(data, Measurements):
        return [*lines, "import dataclasses", "data = dataclasses.replace(data, operator=your_operator)"]
    return lines


def _keywords(result: Result) -> list[str]:
    defaults = {name: parameter.default for name, parameter in inspect.signature(fit).parameters.items()}
    options = result.provenance.get("options", {})
    # The device and back end are in the record, and another machine may not have them.
    given = {
        name: repr(value)
        for name, value in options.items()
        if value != defaults.get(name) and name not in ("device", "backend")
    }
    if isinstance(options.get("recipe"), dict):
        usual = asdict(Recipe())
        changes = (f"{name}={value!r}" for name, value in asdict(result.recipe).items() if value != usual[name])
        given["recipe"] = f"nd.Recipe({', '.join(changes)})"
    return [f"{name}={text}" for name, text in given.items()]
