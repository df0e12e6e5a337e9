"""From a trained model to a `Result`."""

import json
from enum import Enum, auto
from typing import Any

import torch

from ndmd_fast.errors import InputError
from ndmd_fast.fitting.provenance import describe_fit
from ndmd_fast.fitting.subjects import subject_for
from ndmd_fast.model import Channel
from ndmd_fast.result import Result
from ndmd_fast.subject import Options
from ndmd_fast.training import Progress, Start


class Ending(Enum):
    CONVERGED = auto()
    UNCONVERGED = auto()
    INTERRUPTED = auto()


_WARNINGS = {
    Ending.CONVERGED: (),
    Ending.UNCONVERGED: (
        "The fit did not converge: χ² was still falling after the last of its {steps} steps. "
        "Give it more, with the recipe's steps=.",
    ),
    Ending.INTERRUPTED: (
        "The fit was interrupted, and this is the best one so far. Run it again, or resume it from its checkpoint.",
    ),
}


def conclude(data: Any, options: Options, start: Start, ending: Ending, progress: Progress) -> Result:
    model, posterior = start.model, start.posterior
    if not all(parameter.isfinite().all() for parameter in model.parameters()):
        raise InputError("the fit broke down, with weights that are not finite; look for stray values or σ in the data")
    if callable(posterior):  # it may take a while, and someone who has pressed Ctrl-C is waiting
        posterior = None if ending is Ending.INTERRUPTED else posterior(model)
    with torch.no_grad():
        model.modes = model.modes.freeze()
        assessment = subject_for(data, options).assess(data, options, start)
    provenance = describe_fit(data, options, start) | {
        "converged": ending is Ending.CONVERGED,
        "interrupted": ending is Ending.INTERRUPTED,
        "notes": {**start.notes, **assessment.notes},
    }
    own_warnings = [text.format(steps=start.schedule.steps) for text in _WARNINGS[ending]]
    rivals = () if ending is Ending.INTERRUPTED else start.rivals
    return Result(
        rivals=tuple(conclude(data, options, rival, Ending.CONVERGED, progress) for rival in rivals),
        model=model.cpu().requires_grad_(False),
        domain=assessment.domain,
        posterior=posterior if posterior is not None and len(posterior) else None,
        data=data,
        prediction=assessment.prediction,
        chi2=float(assessment.chi2),
        chi2_terms={name: float(value) for name, value in assessment.chi2_terms.items()},
        gains=assessment.gains,
        holdout=assessment.holdout,
        noise=assessment.noise,
        leakage=assessment.leakage,
        gain_ratio=assessment.gain_ratio,
        channels={
            name: Channel(part, domain, drawn)
            for (name, domain), (part, drawn) in zip(assessment.channels.items(), start.channels, strict=True)
        },
        history=progress.deferred_history(),
        warnings=(*own_warnings, *start.warnings, *assessment.warnings, *getattr(data, "warnings", ())),
        recipe=options.recipe,
        # Through JSON, so that it is the same after saving and opening.
        provenance=json.loads(json.dumps(provenance, default=lambda value: value.tolist())),
    )
