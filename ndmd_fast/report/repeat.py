"""The command or the Python that made a result."""

import inspect
import re
from dataclasses import asdict

from ndmd_fast.fitting import fit
from ndmd_fast.result import Result
from ndmd_fast.training.recipes import Recipe

_CALL = re.compile(r"(load|average|inflate_sigma|select|deblur)\(.*\)")


def how_to_repeat(result: Result) -> str:
    if command := result.provenance.get("command"):
        return str(command)
    lines = ["import ndmd_fast as nd", ""]
    for step in result.data.history:
        call = _CALL.fullmatch(step)
        lines.append(
            f"data = {'nd' if call[1] == 'load' else 'data'}.{step}" if call else f"# {' '.join(step.split())}"
        )
    if not any(line.startswith("data = nd.") for line in lines):
        # The file holds the data as they were fitted, so the steps are not to be taken again.
        lines[2:] = [line if line.startswith("#") else f"# {line}" for line in lines[2:]]
        has_operator = hasattr(result.data, "operator")
        lines.append(
            "data = ...  # the same Measurements, with your operator"
            if has_operator
            else 'data = nd.open_result("result.nc").data  # this fit, as saved by result.save'
        )
    return "\n".join([*lines, f"result = nd.fit({', '.join(['data', *_keywords(result)])})"])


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
